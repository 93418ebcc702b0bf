// Snap and Flatpak keep each revision of a program apart, and name the one in use by a symlink.
import { ignoring } from "../../base/errors.ts";
import { basename, dirname, isWithin, join, type Path } from "../../base/path.ts";
import { readLink } from "../../linux/files/fs.ts";
import { lstat } from "../../linux/files/stat.ts";
import { SystemError } from "../../linux/libc.ts";
import { cachedBackingFile } from "../../linux/mounts/loop_device.ts";
import type { Mount } from "../../linux/mounts/mount_table.ts";
import { isRemote } from "../../linux/mounts/remote.ts";

const SNAP_POINT = /\/snap\/[^/]+\/x?\d+$/;
const SNAP_IMAGE = /^(.*\/snapd\/(?:seed\/)?snaps\/[^/]+_)x?\d+\.snap$/;
const FLATPAK_DEPLOYMENT = /^(.*\/(?:app|runtime)(?:\/[^/]+){3})\/([0-9a-f]{64})(?=\/|$)/;

/** One mounted revision. A lock on a file in it would keep snapd from unmounting it. */
export interface Snap {
  point: Path;
  /** What is locked instead: the image of the revision in use, even if this one is retired. */
  image: Path;
}

const knownLinks = new Map<Path, { stamp: number; target: Path }>();

/** Reading a symlink writes its access time, so it is read only when it has changed. */
function revisionAt(link: Path): Path | undefined {
  return ignoring(SystemError, () => {
    const stamp = lstat(link).changeStamp;
    if (knownLinks.get(link)?.stamp !== stamp) {
      knownLinks.set(link, { stamp, target: basename(readLink(link)) });
    }
    return knownLinks.get(link)!.target;
  });
}

export function isSnapPoint(point: Path): boolean {
  return SNAP_POINT.test(point);
}

export function isSnapMount({ type, point }: Mount): boolean {
  return type === "squashfs" && isSnapPoint(point);
}

export function findSnaps(mounts: readonly Mount[]): Snap[] {
  const images = new Map(
    mounts.filter((mount) => isSnapMount(mount) && !isRemote(mount.point, mounts))
      .map(({ point, device }) => [point, cachedBackingFile(device)]),
  );
  return [...images.keys()].flatMap((point) => {
    const current = revisionAt(join(dirname(point), "current")) ?? basename(point);
    const image = images.get(join(dirname(point), current));
    return image === undefined ? [] : { point, image };
  });
}

/** The image that stands for `path`, if that is in a snap. */
export function imageHolding(path: Path, snaps: readonly Snap[] = []): Path | undefined {
  return snaps.find(({ point }) => isWithin(path, point))?.image;
}

/** The images that have come into use, or gone out of it. */
export function imagesThatDiffer(
  before: readonly Snap[] = [],
  after: readonly Snap[] = [],
): Path[] {
  const imagesOf = (snaps: readonly Snap[]) => new Set(snaps.map(({ image }) => image));
  return [...imagesOf(before).symmetricDifference(imagesOf(after))];
}

export function isRetiredImage(path: Path, snaps: readonly Snap[] = []): boolean {
  return SNAP_IMAGE.test(path) && !snaps.some(({ image }) => image === path);
}

/** Whether `path` is spelled like a snap's image, or like a file in a Flatpak deployment. */
export function isOfRevision(path: Path): boolean {
  return SNAP_IMAGE.test(path) || FLATPAK_DEPLOYMENT.test(path);
}

/** The same place in the Flatpak deployment in use, if `path` is in another one. */
export function inActiveDeployment(path: Path): Path | undefined {
  const [deployment, branch, commit] = FLATPAK_DEPLOYMENT.exec(path) ?? [];
  if (deployment === undefined) return undefined;
  const active = revisionAt(join(branch as Path, "active")) ?? commit;
  return active === commit
    ? undefined
    : `${branch}/${active}${path.slice(deployment.length)}` as Path;
}

/** What has taken the place of a retired snap's image, or of a retired Flatpak's file. */
export function inCurrentRevision(path: Path, snaps: readonly Snap[] = []): Path | undefined {
  if (!isRetiredImage(path, snaps)) return inActiveDeployment(path);
  const stemOf = (image: Path) => SNAP_IMAGE.exec(image)?.[1];
  return snaps.find(({ image }) => stemOf(image) === stemOf(path))?.image;
}
