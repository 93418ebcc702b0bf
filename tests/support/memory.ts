/** A reading of one pool of memory. */
export const pool = (total, used, unevictable = Infinity) => ({
  totalBytes: total,
  availableBytes: total - used,
  freeBytes: total - used,
  swappedBytes: 0,
  unevictableBytes: unevictable,
});
