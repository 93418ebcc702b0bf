# household.py: what a home's devices and people ask of the second set of services.
# household.py count: how much of that each service has stored, as JSON.
import itertools, json, os, random, subprocess, sys, time, urllib.parse, urllib.request


def output(command):
    return subprocess.run(command, shell=True, check=True, capture_output=True, text=True).stdout


def fetch(url, data=None):
    return urllib.request.urlopen(url, data, timeout=60).read()


def ask(url, **query):
    return json.loads(fetch(f"{url}?{urllib.parse.urlencode(query)}"))


if sys.argv[1:] == ["count"]:
    points = ask("http://localhost:8086/query", db="home", q="select count(value) from reading")
    scrapes = ask("http://localhost:9090/api/v1/query", query='count_over_time(up{job="prometheus"}[1d])')
    print(json.dumps({
        "Apache": int(output("wc -l </var/log/apache2/access.log")),
        "MariaDB": int(output("mariadb -Ne 'select count(*) from readings' home")),
        "InfluxDB": sum(series["values"][0][1] for series in points["results"][0].get("series", [])),
        "Prometheus": sum(int(series["value"][1]) for series in scrapes["data"]["result"]),
        "collectd": int(output("rrdtool last /var/lib/collectd/rrd/*/load/load.rrd || echo 0").split()[-1]) // 10,
        "Postfix": int(output("grep -c '^Subject: reading' /var/mail/root || :") or 0),
    }))
    sys.exit()

mariadb = None


def to_mariadb(value):
    global mariadb
    if mariadb is None or mariadb.poll() is not None:
        mariadb = subprocess.Popen(["mariadb", "home"], stdin=subprocess.PIPE, bufsize=0)
    mariadb.stdin.write(f"insert into readings(value) values ({value});\n".encode())


start = time.monotonic()
for second in itertools.count():
    time.sleep(max(start + second - time.monotonic(), 0))
    value = round(random.uniform(15, 25), 2)
    point = f"reading,sensor={random.randrange(20)} value={value}".encode()
    for every, action in [
        (5, lambda: fetch(f"http://localhost/?id={os.urandom(6).hex()}")),
        (5, lambda: to_mariadb(value)),
        (5, lambda: fetch("http://localhost:8086/write?db=home", point)),
        (600, lambda: subprocess.run(["sendmail", "root"], input=f"Subject: reading\n\n{value}\n".encode())),
    ]:
        try:
            if second % every == 0:
                action()
        except OSError as error:  # Its server is being restarted.
            print(error, flush=True)
