# A sensor logger as people write them: SQLite with its defaults, and a commit every two seconds.
import random, sqlite3, time

database = sqlite3.connect("/var/lib/logger/readings.db", timeout=60)
database.execute("create table if not exists readings(time, sensor, value)")
while True:
    database.execute("insert into readings values (?, ?, ?)", (time.time(), random.randrange(50), random.random()))
    database.commit()
    time.sleep(2 - time.monotonic() % 2)
