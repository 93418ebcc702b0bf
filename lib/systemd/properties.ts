/**
 * Reads what `systemctl show` prints about one unit. A property that is missing is empty, and one
 * that is printed several times has a line for each.
 */
export function parseProperties<Name extends string>(
  text: string,
  names: readonly Name[],
): Record<Name, string> {
  const value = (name: string) =>
    text.match(new RegExp(`(?<=^${name}=).*`, "gm"))?.join("\n") ?? "";
  return Object.fromEntries(names.map((name) => [name, value(name)])) as Record<Name, string>;
}
