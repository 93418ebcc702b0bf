// The one protocol with children. A job is work that ramcache hands to another process of itself.
//
// The parent writes a request to the child's input. The child writes any number of reports of its
// progress, and then its answer or its failure. Each of these messages is a line of JSON. A request
// or an answer can be followed by attachments: bytes whose length the reader can tell from the line.
import { Failure, ignoring } from "../../base/errors.ts";
import { OutputClosed, write } from "../../base/output/output.ts";
import { within } from "../../base/sleep.ts";
import { KiB } from "../../base/units.ts";
import { Fd } from "../fd.ts";
import type { ChildName } from "./child_names.ts";
import { childCommand, feed } from "./process.ts";
import { spawnTied } from "./tied_child.ts";

/** A child that waits for a dead server or a dying disk cannot even be killed. */
const EXIT_WAIT_MS = 2000;
/** As much as a pipe holds. */
const READ_BYTES = 64 * KiB;
const NEWLINE = 0x0a;

export interface Job {
  name: ChildName;
  /** For errors: "The scan". */
  title: string;
  /** An upgrade replaces the executable under a running parent. The child refuses another revision. */
  revision: string | number;
}

type Bytes = Uint8Array<ArrayBuffer>;

interface Message<Content> {
  content: Content;
  attachments?: readonly Bytes[];
}

/** Fills `target` with the next bytes of a message's attachments. */
export type ReadAttachment = (target: Uint8Array) => Promise<void>;

/** Progress is a bare number, so that the pipe to a stopped parent takes long to fill. */
type Reply<Answer> = number | { failure: string } | { answer: Answer };

function encodeLine(line: unknown): Bytes {
  return new TextEncoder().encode(JSON.stringify(line) + "\n");
}

class Receiver {
  #unread: Uint8Array = new Uint8Array();

  /** `readMore` returns at least one byte, or throws. */
  constructor(readonly readMore: () => Uint8Array | Promise<Uint8Array>) {}

  async line<Parsed>(): Promise<Parsed> {
    const decoder = new TextDecoder();
    let text = "";
    while (!text.endsWith("\n")) {
      if (this.#unread.length === 0) this.#unread = await this.readMore();
      const piece = this.#take(this.#unread.indexOf(NEWLINE) + 1 || Infinity);
      text += decoder.decode(piece, { stream: true });
    }
    return JSON.parse(text);
  }

  readonly fill: ReadAttachment = async (target) => {
    for (let at = 0; at < target.length;) {
      if (this.#unread.length === 0) this.#unread = await this.readMore();
      const piece = this.#take(target.length - at);
      target.set(piece, at);
      at += piece.length;
    }
  };

  #take(count: number): Uint8Array {
    const piece = this.#unread.subarray(0, count);
    this.#unread = this.#unread.subarray(piece.length);
    return piece;
  }
}

/** The child's side. The work goes on even if the parent has gone. */
export async function serveJob<Request, Answer>(
  job: Job,
  work: (
    request: Request,
    parent: { readAttachment: ReadAttachment; report(progress: number): void },
  ) => Message<Answer> | Promise<Message<Answer>>,
): Promise<void> {
  const buffer = new Uint8Array(READ_BYTES);
  const receiver = new Receiver(() => {
    const length = new Fd(0).read(buffer);
    if (length === 0) throw new Failure(`${job.title} got no whole request`);
    return buffer.subarray(0, length);
  });
  const reply = (line: Reply<Answer>) => write(encodeLine(line));
  const { revision, request } = await receiver.line<{ revision: unknown; request: Request }>();
  if (revision !== job.revision) {
    return reply({
      failure: "Another release has replaced the executable. Restart the controller",
    });
  }
  const { content, attachments = [] } = await work(request, {
    readAttachment: receiver.fill,
    report: (progress) => ignoring(OutputClosed, () => reply(progress)),
  });
  reply({ answer: content });
  for (const bytes of attachments) write(bytes);
}

interface AskOptions<Answer, Result> {
  /** Ends the wait, with a Failure. */
  signal?: AbortSignal;
  onProgress?(progress: number): void;
  /** Makes the result from the answer and its attachments. Without it, the answer is the result. */
  receive?(answer: Answer, readAttachment: ReadAttachment): Promise<Result>;
}

/** The parent's side, for a child whose input and output are pipes. */
export async function askChild<Answer, Result = Answer>(
  child: Deno.ChildProcess,
  job: Job,
  { content, attachments = [] }: Message<unknown>,
  options: AskOptions<Answer, Result> = {},
): Promise<Result> {
  const { signal, onProgress, receive = (answer: unknown) => answer as Result } = options;
  const reader = child.stdout.getReader();
  const receiver = new Receiver(async () => {
    const { value } = await reader.read();
    if (value !== undefined) return value;
    if (signal?.aborted) throw new Failure(`${job.title} was stopped`);
    const { signal: killedBy, code } = await child.status;
    throw new Failure(`${job.title} ended early (${killedBy ?? `exit code ${code}`})`);
  });
  const hangUp = () => reader.cancel();
  signal?.addEventListener("abort", hangUp);
  try {
    await feed(child, encodeLine({ revision: job.revision, request: content }), ...attachments);
    for (;;) {
      const reply = await receiver.line<Reply<Answer>>();
      if (typeof reply === "number") onProgress?.(reply);
      else if ("failure" in reply) throw new Failure(reply.failure);
      else return await receive(reply.answer, receiver.fill);
    }
  } finally {
    signal?.removeEventListener("abort", hangUp);
    await hangUp();
    await within(EXIT_WAIT_MS, child.status); // until it is gone, it keeps filesystems busy
  }
}

/** `askChild`, for a job that ends with this process or at `signal`. */
export async function runTiedJob<Answer, Result = Answer>(
  job: Job,
  request: Message<unknown>,
  options: AskOptions<Answer, Result>,
): Promise<Result> {
  const { signal } = options;
  const child = spawnTied(childCommand(job.name), { stdin: "piped", stdout: "piped", signal });
  return await askChild(child, job, request, options);
}
