// The filesystems that can hold a pin, and what each of them can do.

/** An overlay's merge needs file handles, hard links, and renames that a power cut cannot split. */
export const FOR_OVERLAYS: readonly string[] = ["ext4", "ext3", "xfs", "btrfs", "f2fs"];
/** The mount decides who owns their files. They have no ctime, and may have no holes. */
const OWNERLESS = ["vfat", "exfat", "ntfs", "ntfs3", "fuseblk"];
export const FOR_COPIES: readonly string[] = [
  ...FOR_OVERLAYS,
  ...["ext2", "zfs", "overlay"],
  ...OWNERLESS,
];

export function hasOwners(type: string | undefined): boolean {
  return !OWNERLESS.includes(type ?? "");
}

/** Without holes a spill file would take all its room at once. */
export const hasHoles = hasOwners;

export function hasFileHandles(type: string): boolean {
  return hasOwners(type) && type !== "overlay";
}

/** A power cut can damage these in ways that no program can prevent. */
export function lacksJournal(type: string): boolean {
  return type === "ext2" || !hasOwners(type);
}

export function largestFileBytes(type: string): number {
  return type === "vfat" ? 2 ** 32 - 1 : Infinity;
}
