// The guides, typed as they stand by an ordinary user with sudo, on a fresh machine. Every command
// must succeed. What it printed is shown, to compare with the guide.
import assert from "node:assert/strict";
import manifest from "../../deno.json" with { type: "json" };
import { PROJECT } from "../support/rig.ts";
import { putPackage } from "../system/rig/packages.ts";
import { vmTest } from "../system/rig/vm.ts";

const GUIDES = [
  "sd-card",
  "docker-and-databases",
  "faster-starts",
  "keep-in-ram",
  "backups",
  "monitoring",
  "power-cut",
  "migrating",
];
/** The other two ways to install are in tests/system and tests/e2e. */
const NOT_HERE = /URL\/|\.\/task /;
/** What the guides take the reader to have. */
const FURNISH = `echo 'tester ALL=NOPASSWD: ALL' >/etc/sudoers.d/tester; apt-get -qq update
  systemctl -q enable --now rsyslog nginx; mkdir -p /srv/models /srv/films /mnt/games
  mkdir -p /var/lib/prometheus/node-exporter
  head -c 64M /dev/zero >/srv/models/small.gguf; mkfs.ext4 -q /dev/vda; mount /dev/vda /mnt/games
  printf 'SIZE=128M\\nPATH_DISK="/var/log"\\nUSE_RSYNC=true\\n' >/etc/log2ram.conf`;
const SERVERS = ["docker.io", "docker-cli", "redis-server"];
const DOCKER_SETTINGS = { bridge: "none", iptables: false, ip6tables: false };
/** Redis and a container hold their directories open. The others are only there. */
const START_SERVERS = `groupadd -r docker; useradd -rU redis
  install -d -o redis -g redis /var/lib/redis /var/log/redis; chmod -R a+rX /etc/redis
  mkdir -p /var/lib/postgresql /srv/homeassistant/backups /srv/jellyfin/transcodes
  systemctl daemon-reload; systemctl -q enable --now docker redis-server
  tar -c -C /bin busybox | docker import - box
  docker run -d --network none --stop-timeout 1 -v grafana:/data box /busybox sleep 99999`;

function commandsIn(guide) {
  const text = Deno.readTextFileSync(`${PROJECT}/docs/guides/${guide}.md`);
  return [...text.matchAll(/^```(sh|console)\n([^]*?)^```/gm)].flatMap(([, kind, block]) =>
    block.match(kind === "sh" ? /.+/g : /(?<=^\$ ).+/gm)
  ).filter((command) => !NOT_HERE.test(command));
}

vmTest("the guides work as typed", { cpus: 1, disks: ["64M"] }, async (vm, step, rig) => {
  await putPackage(vm, rig, `/home/tester/ramcache_${manifest.version}_amd64.deb`);
  await vm.sh(FURNISH);
  await vm.unpackPackages(SERVERS);
  await vm.write("/etc/docker/daemon.json", JSON.stringify(DOCKER_SETTINGS));
  await vm.sh(START_SERVERS);
  const install = commandsIn("install").map((command) => command.replace("arm64", "amd64"));
  const removal = install.findIndex((command) => command.includes("uninstall"));
  const parts = [
    ["install", install.slice(0, removal)],
    ...GUIDES.map((guide) => [guide, commandsIn(guide)]),
    ["remove", install.slice(removal)],
  ];
  for (const [name, commands] of parts) {
    await step(name, async () => {
      for (const command of commands) {
        const argv = ["sh", "-c", `exec 2>&1; ${command}`];
        const options = { user: "tester", input: "y\n" };
        const { code, stdout } = await vm.attempt(argv, options);
        console.log(`$ ${command}\n${stdout}`);
        assert.equal(code, 0);
        if (command.includes("apt install")) {
          await vm.until("it has warmed up", async () => {
            return (await vm.read("/run/ramcache-controller/status.json")).includes("steady");
          });
        }
      }
    });
  }
});
