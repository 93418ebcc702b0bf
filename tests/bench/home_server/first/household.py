# household.py: what a home's devices and people ask of the first set of services.
# household.py count: how much of that each service has stored, as JSON.
import itertools, json, os, random, socket, subprocess, sys, syslog, time, urllib.request


def output(command):
    return subprocess.run(command, shell=True, check=True, capture_output=True, text=True).stdout


if sys.argv[1:] == ["count"]:
    print(json.dumps({name: int(output(command)) for name, command in {
        "journald": "journalctl -qt household -o cat | wc -l",
        "rsyslog": "grep -c 'household.*: sensor' /var/log/syslog",
        "nginx": "wc -l </var/log/nginx/access.log",
        "cron": "wc -l </var/log/uptime.log",
        "PostgreSQL": "psql -U postgres -h localhost -Atc 'select count(*) from readings'",
        "Redis": "redis-cli get readings",
        "Mosquitto": "mosquitto_sub -t home/count -C 1 -W 30",
        "SQLite": "sqlite3 -cmd '.timeout 30000' /var/lib/logger/readings.db 'select count(*) from readings'",
        "container": "docker exec thermostat wc -l /data/history | cut -d ' ' -f 1",
    }.items()}))
    sys.exit()


class Client:
    """A client program that takes lines, and is started again when its server has gone away."""

    def __init__(self, *argv):
        self.argv, self.process = argv, None

    def send(self, line):
        if self.process is None or self.process.poll() is not None:
            self.process = subprocess.Popen(self.argv, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, bufsize=0)
        self.process.stdin.write(f"{line}\n".encode())


def to_redis(value):
    with socket.create_connection(("localhost", 6379)) as redis:
        redis.sendall(f"incr readings\r\nset sensor:{random.randrange(50)} {value}\r\n".encode())
        redis.recv(100)


def to_mosquitto(count):
    def text(value):
        return bytes([0, len(value)]) + value

    def packet(kind, body):
        return bytes([kind, len(body)]) + body

    with socket.create_connection(("localhost", 1883)) as broker:
        broker.sendall(packet(0x10, text(b"MQTT") + b"\4\2\0\0" + text(b"household")))
        broker.recv(4)
        broker.sendall(packet(0x31, text(b"home/count") + str(count).encode()) + packet(0xE0, b""))


postgres = Client("psql", "-qU", "postgres", "-h", "localhost")
syslog.openlog("household")
start = time.monotonic()
for second in itertools.count():
    time.sleep(max(start + second - time.monotonic(), 0))
    value = round(random.uniform(15, 25), 2)
    for every, action in [
        (5, lambda: syslog.syslog(f"sensor {random.randrange(50)} reports {value} degrees")),
        (5, lambda: urllib.request.urlopen(f"http://localhost/?id={os.urandom(6).hex()}").read()),
        (5, lambda: postgres.send(f"insert into readings(value) values ({value});")),
        (2, lambda: to_redis(value)),
        (10, lambda: to_mosquitto(second // 10)),
    ]:
        try:
            if second % every == 0:
                action()
        except OSError as error:  # Its server is being restarted.
            print(error, flush=True)
