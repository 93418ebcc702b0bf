// A pin that a release has made, with changes of every kind.
export const ON_DISK = `rm -rf ./*; mkdir -p a/inner b gone/kept remade
  echo 1 >a/inner/f; echo 2 >b/f; echo 3 >gone/kept/f; echo 4 >gone/f; echo 5 >remade/f; echo 6 >file
  echo 7 >a/linked; ln a/linked b/linked; head -c 300K /dev/urandom >big; echo 8 >private`;
export const FIRST_CHANGES = `mv a t; mv b a; mv t b; echo more >>a/linked; echo x >>big; rm gone/f
  echo new >new; ln new a/new; ln -s nowhere symlink; chown 12:34 private; chmod 600 private`;
export const SECOND_CHANGES =
  `mv b/inner outer; mv b outer/b; mv gone/kept rescued; rm -r gone remade file
  mkdir file; echo 9 >remade; ln a/linked third; echo y | dd of=big conv=notrunc status=none`;

/** Returns what its one checkpoint holds, and what the pin shows after further changes. */
export async function pinWithRelease(old, pin, ...flags) {
  await pin.sh(ON_DISK);
  await old.ok("pin", ...flags, pin.directory);
  await pin.sh(FIRST_CHANGES);
  const saved = await pin.manifest();
  await old.ok("sync");
  await pin.sh(SECOND_CHANGES);
  return { saved, view: await pin.manifest() };
}

export function findRecord(rig) {
  const directory = `${rig.env.RAMCACHE_STATE_DIR}/pins`;
  const { name } = [...Deno.readDirSync(directory)].find(({ name }) => name.endsWith(".json"));
  const file = `${directory}/${name}`;
  return { file, record: JSON.parse(Deno.readTextFileSync(file)) };
}
