"""soak_service.py KIND DIRECTORY: a service that keeps its files open, and does a round of work each
time that /run/round goes up. It notes each finished round in /run/KIND.done, and goes on from there."""
import gzip, os, random, signal, sqlite3, sys, time

kind, directory = sys.argv[1:]
os.chdir(directory)
is_stopping = []
signal.signal(signal.SIGTERM, lambda *_: is_stopping.append(True))


def number(path):
    return int(open(path).read()) if os.path.exists(path) else 0


def logs():
    log = open("app.log", "ab", 0)
    while True:
        n = yield
        log.write(b"".join(b"%d served %s\n" % (n, random.randbytes(40).hex().encode()) for _ in range(850)))
        if n % 7 == 0:
            with open(f"app.log.{n}.gz", "wb") as archive:
                archive.write(gzip.compress(open("app.log", "rb").read(), 1))
            os.remove("app.log")
            log = open("app.log", "ab", 0)
            if n > 210:
                os.remove(f"app.log.{n - 210}.gz")


def database():
    db = sqlite3.connect("states.db", isolation_level=None)
    db.executescript("""pragma journal_mode=wal; pragma synchronous=full;
      create table if not exists states(round, sensor, value);
      create index if not exists by_round on states(round)""")
    while True:
        n = yield
        for sensor in range(165):
            db.execute("insert into states values (?, ?, ?)", (n, sensor, random.randbytes(500)))


def cache():
    while True:
        n = yield
        for i in range(28):
            with open(f"{n}-{i}", "wb") as entry:
                entry.write(random.randbytes(3000))
            if n > 70:
                os.remove(f"{n - 70}-{i}")


work = globals()[kind]()
next(work)
done = number(f"/run/{kind}.done")
while not is_stopping:
    if done == number("/run/round"):
        time.sleep(0.05)
        continue
    done += 1
    random.seed(done)
    work.send(done)
    with open(f"/run/{kind}.new", "w") as note:
        note.write(str(done))
    os.rename(f"/run/{kind}.new", f"/run/{kind}.done")
