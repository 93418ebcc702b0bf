// How commands talk to a running controller: one request and one reply, over a Unix socket.
import { setTimeout as sleep } from "node:timers/promises";
import { Failure } from "../base/errors.ts";
import { quote } from "../base/escape.ts";
import { join, type Path } from "../base/path.ts";
import { within } from "../base/sleep.ts";
import { type Locations, SOCKET_NAME } from "../config/locations.ts";
import { hasErrno, unless } from "../linux/libc.ts";
import { Socket } from "../linux/socket.ts";
import type { Answer, Reply, Request, Requests } from "./messages.ts";

/** The controller is someone else's, and we are not root. */
export class Refusal extends Failure {}

/** `status` goes without an optional answer after this long, since a user is waiting for it. */
const BRIEF_WAIT_MS = 2000;
/**
 * A controller that is silent for this long counts as stuck. A slice of its work takes 20 ms,
 * unless a disk has to spin up.
 */
export const STUCK_MS = 5000;

type Place = Pick<Locations, "runtimeDirectory">;

export function socketPath({ runtimeDirectory }: Place): Path {
  return join(runtimeDirectory, SOCKET_NAME);
}

function connect(place: Place): Socket | undefined {
  return unless(["ENOENT", "ENOTDIR", "ECONNREFUSED"], () => Socket.connect(socketPath(place)));
}

/**
 * Tries to connect, because the socket's file outlives a killed controller but then refuses
 * connections.
 */
export function controllerIsRunning(place: Place): boolean {
  try {
    using socket = connect(place);
    return socket !== undefined;
  } catch (error) {
    if (hasErrno(error, "EAGAIN")) return true; // alive, with a queue
    throw error;
  }
}

async function exchange(socket: Socket, name: keyof Requests, request: object): Promise<unknown> {
  unless(["EPIPE", "ECONNRESET"], () => socket.send(JSON.stringify({ name, request }))); // refused already
  const text = await socket.receive();
  if (text === undefined) throw new Failure("The controller stopped before it answered");
  const reply: Reply = JSON.parse(text);
  if ("error" in reply) throw new (reply.refused ? Refusal : Failure)(reply.error);
  return reply.answer;
}

export async function ask<Name extends keyof Requests>(
  place: Place,
  name: Name,
  request: Request<Name>,
): Promise<Answer<Name>> {
  using socket = connect(place);
  if (socket === undefined) {
    throw new Failure(`No controller is running in ${quote(place.runtimeDirectory)}`);
  }
  return await exchange(socket, name, request) as Answer<Name>;
}

/** For `status`, which must not hang on a controller that does. Undefined for a refusal too. */
export async function askBriefly<Name extends keyof Requests>(
  place: Place,
  name: Name,
  request: Request<Name>,
  waitMs: number = BRIEF_WAIT_MS,
): Promise<Answer<Name> | undefined> {
  try {
    return await Promise.race([
      ask(place, name, request),
      sleep(waitMs, undefined, { ref: false }),
    ]);
  } catch (error) {
    if (error instanceof Failure) return undefined;
    throw error;
  }
}

/** False only if the controller leaves us waiting. A refusal counts as an answer. */
export function controllerAnswers(place: Place): Promise<boolean> {
  const answer = ask(place, "ping", {}).catch((error) => {
    if (!(error instanceof Failure)) throw error;
  });
  return within(STUCK_MS, answer);
}

/** For a request that lasts as long as its connection. Undefined if no controller is running. */
export async function askAndStay<Name extends "suspend" | "unlockTemporarily">(
  place: Place,
  name: Name,
  request: Request<Name>,
): Promise<Disposable | undefined> {
  const socket = connect(place);
  if (socket === undefined) return undefined;
  try {
    await exchange(socket, name, request);
    return socket;
  } catch (error) {
    socket[Symbol.dispose]();
    if (controllerIsRunning(place)) throw error;
    return undefined;
  }
}
