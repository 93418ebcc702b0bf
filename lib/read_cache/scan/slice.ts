/** The loop does long work in slices of this length, so that no command or event waits for longer. */
export const SLICE_MS = 20;
