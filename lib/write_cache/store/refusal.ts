import { Failure } from "../../base/errors.ts";

/**
 * A reason not to pin. Its message follows "Cannot pin PATH: ", and ends with what the user can do.
 */
export class Refusal extends Failure {
  constructor(readonly reason: string, nextStep: string) {
    super(`${reason}. ${nextStep}`);
  }
}
