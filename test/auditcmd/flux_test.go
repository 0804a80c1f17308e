package auditcmd

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"imp/test/testbed"
)

const fluxConfig = `
[job-manager]
plugins = [{ load = "perilog.so" }]
prolog.per-rank = true
epilog.per-rank = true
housekeeping.release-after = "0"
`

// A cluster is brokers that launch through imp. Each node has its own config, nodes/RANK.toml,
// and its own trail, in nodes/RANK. The owner is in no group that may read those.
type cluster struct {
	*testbed.Flux
	t            *testing.T
	nodes, store string
	config       string
}

func startCluster(t *testing.T, size int) *cluster {
	c := &cluster{t: t, nodes: testbed.TempDir(t), store: testbed.TempDir(t) + "/cluster.db"}
	c.config = fmt.Sprintf("[audit]\npath = %q\n[exec]\nallowed-users = ['flux']\nallowed-shells = ['%s/libexec/flux/flux-shell']\n",
		testbed.AuditFile, testbed.FluxPrefix(t))
	for _, name := range []string{"prolog", "epilog", "housekeeping"} {
		c.config += "[run." + name + "]\npath = '/bin/true'\nallowed-users = ['flux']\nallowed-environment = ['FLUX_*']\n"
	}
	c.config += readFile(t, testbed.Prefix+"/share/imp/gather.toml")
	testbed.Configure(t, c.config)
	testbed.WriteFile(t, "/etc/flux/security/conf.d/sign.toml", "[sign]\nmax-ttl = 600\ndefault-type = 'munge'\nallowed-types = ['munge']\n", 0o644)
	for rank := range size {
		c.configure(rank, "", "")
		testbed.Must(t, os.Mkdir(fmt.Sprint(c.nodes, "/", rank), 0o750))
	}
	c.Flux = testbed.Flux{Size: size, Imp: testbed.FluxImp, Config: fluxConfig, Node: fmt.Sprintf(
		"mount --bind %s/$PMI_RANK /var/log/imp; mount --bind %[1]s/$PMI_RANK.toml %s", c.nodes, testbed.ConfigFile),
	}.Start(t)
	return c
}

// configure gives a node the usual config, with one change.
func (c *cluster) configure(rank int, old, replacement string) {
	config := strings.Replace(c.config, old, replacement, 1)
	testbed.Must(c.t, os.WriteFile(fmt.Sprint(c.nodes, "/", rank, ".toml"), []byte(config), 0o644))
}

func (c *cluster) trailOf(rank int) string { return fmt.Sprint(c.nodes, "/", rank, "/audit.jsonl") }

// refuse adds so many records to a node's trail.
func (c *cluster) refuse(rank, first, count int) {
	file, err := os.OpenFile(c.trailOf(rank), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o640)
	testbed.Must(c.t, err)
	defer file.Close()
	_, err = file.WriteString(strings.ReplaceAll(refusals(rank*100_000+first, count), `"job"`, fmt.Sprintf(`"host":"n%d","job"`, rank)))
	testbed.Must(c.t, err)
}

func (c *cluster) run(line string) testbed.Result { return c.Run(c.t, testbed.Root, line) }

func (c *cluster) gather(flags string) testbed.Result {
	return c.run("imp-client gather " + flags + " " + c.store)
}

func (c *cluster) expectCounts(want string) {
	c.t.Helper()
	if got := sqlite(c.t, testbed.Root, c.store, "SELECT count(*) FROM launches GROUP BY host"); strings.Join(strings.Fields(got), " ") != want {
		c.t.Errorf("by host, the store holds %q, want %q", got, want)
	}
}

func TestTheStoryOfJobsInAFlux(t *testing.T) {
	c := startCluster(t, 3)
	submit := func(flags string) string {
		return strings.TrimSpace(c.Run(t, alice, "flux submit -N2 --requires=host:n[1-2] "+flags).Stdout)
	}
	failed := submit(`--wait-event=clean sh -c '[ $(hostname) = n1 ] || exit 3'`)
	late := submit(`--wait-event=clean -t 4s sh -c 'trap "exit 0" ALRM; sleep 600 & wait'`)
	cancelled := submit("--wait-event=exec.shell.start sleep 600")
	c.Run(t, alice, "flux cancel "+cancelled+" && flux job wait-event "+cancelled+" clean").OK(t)
	testbed.Eventually(t, "housekeeping is over", func() bool { return c.run("flux housekeeping list -n").OK(t) == "" })
	for range 2 {
		if r := c.gather(""); r.OK(t)+r.Stderr != "" {
			t.Errorf("%+v", r)
		}
	}
	c.expectCounts("12 12") // and none of the gathering's own

	table := c.run("imp-client audit --file " + c.store + " --job " + failed).OK(t)
	var order []string
	for _, row := range regexp.MustCompile(`(?m)^\S+ +n2 +\S+ +flux +(\w+) +(\S+) .* (?:run |exec \S+/)(\S+)`).FindAllStringSubmatch(table, -1) {
		order = append(order, strings.Join(row[1:], " "))
	}
	if !slices.Equal(order, []string{"root ok prolog", "alice failed:3 flux-shell", "root ok epilog", "root ok housekeeping"}) {
		t.Error(table)
	}
	if !regexp.MustCompile(`\nJob ` + failed + `: 8 launches on 2 nodes. First to fail: shell on n2 at \S+, failed:3\n$`).MatchString(table) {
		t.Error(table)
	}
	for _, spelling := range strings.Fields(c.run("flux jobs -no '{id.dec} {id.hex} {id.dothex} {id.kvs} {id.f58plain}' " + failed).OK(t)) {
		if got := c.run("imp-client audit --file " + c.store + " --job " + spelling).OK(t); got != table {
			t.Errorf("as %s:\n%s", spelling, got)
		}
	}
	for cause, job := range map[string]string{"timeout": late, "cancel": cancelled} {
		table := c.run("imp-client audit --file " + c.store + " --cause " + cause).OK(t)
		if rows := regexp.MustCompile(job+` +exec .* # `+cause).FindAllString(table, -1); len(rows) != 2 || strings.Count(table, "\n") != 3 {
			t.Errorf("%s of %s:\n%s", cause, job, table)
		}
	}
}

func TestGatheringFromAFluxOnABadDay(t *testing.T) {
	c := startCluster(t, 4)
	for rank := range 4 {
		c.refuse(rank, 0, 1+rank*800)
	}
	c.gather("").OK(t)
	c.expectCounts("1 801 1601 2401")

	t.Log("rotation between runs; and what was fetched is not fetched again")
	auditAs(t, testbed.Root, "--drop", c.store, "--until", "2027-01-01").OK(t)
	c.refuse(1, 5000, 1)
	testbed.Sh(t, fmt.Sprintf("mv %s %[1]s.1; gzip %[1]s.1", c.trailOf(1)))
	c.refuse(1, 5001, 1)
	if r := c.gather(""); r.OK(t)+r.Stderr != "" {
		t.Errorf("%+v", r)
	}
	c.expectCounts("2")

	t.Log("a node loses its trail")
	testbed.Must(t, os.Remove(c.trailOf(0)))
	c.refuse(0, 5000, 1)
	if r := c.gather(""); r.OK(t) != "" || !strings.Contains(r.Stderr, "warning: n0: audit.jsonl: the file that was being read is gone") {
		t.Errorf("%+v", r)
	}

	t.Log("one node denies, and one's command hangs")
	for rank := range 4 {
		c.refuse(rank, 6000, 1)
	}
	c.configure(1, `allowed-users = ["flux"]`, `allowed-users = ["bob"]`)
	c.configure(2, testbed.Prefix+"/libexec/imp/imp-gather", testbed.WriteFile(t, c.nodes+"/hang", "#!/bin/sh\nexec sleep 600\n", 0o755))
	c.gather("--timeout 5s").Refused(t, "no answer from n1 (flux-imp: ", "permission denied", "nor from n2 (timed out after 5s)\n")
	c.expectCounts("2 2 1")
	c.configure(1, "", "")
	c.configure(2, "", "")

	c.configure(1, "[run.gather]", "[run.other]")
	c.gather("").Refused(t, "no answer from n1 (", "hint: each node needs gather.toml")
	c.configure(1, "", "")

	t.Log("a broker hangs")
	broker, err := strconv.Atoi(strings.TrimSpace(c.run("flux exec -r 3 flux getattr broker.pid").OK(t)))
	testbed.Must(t, err)
	testbed.Must(t, syscall.Kill(broker, syscall.SIGSTOP))
	r := c.gather("--timeout 5s")
	testbed.Must(t, syscall.Kill(broker, syscall.SIGCONT))
	r.Refused(t, "no answer from n3 (timed out after 5s)\n")
	c.expectCounts("2 3 1 1")

	t.Log("a guest may not gather")
	c.Run(t, alice, "imp-client gather $TMPDIR/cluster.db").Refused(t, "no answer from n0,n1,n2,n3 (")

	t.Log("a node is down")
	c.run("flux overlay disconnect 3").OK(t)
	if r := c.gather(""); r.OK(t) != "" || r.Stderr != "imp-client: note: these nodes are down, and will catch up later: n3\n" {
		t.Errorf("%+v", r)
	}
}

func TestTheServiceGathersFromAFlux(t *testing.T) {
	c := startCluster(t, 2)
	c.refuse(1, 0, 3)
	t.Cleanup(testbed.StartSyslog) // systemd takes /dev/log with it
	t.Cleanup(func() { os.RemoveAll("/var/lib/imp-trail") })
	systemd := testbed.StartSystemd(t)
	testbed.WriteFile(t, systemd.Units+"/imp-gather.service.d/test.conf",
		"[Service]\nEnvironment="+c.run(`echo "PATH=$PATH FLUX_URI=$FLUX_URI"`).OK(t), 0o644)
	testbed.WriteFile(t, systemd.Units+"/imp-gather.timer.d/test.conf", "[Timer]\nOnActiveSec=1ms\nAccuracySec=1ms\n", 0o644)
	systemd.Control(t, "daemon-reload")
	systemd.Control(t, "start", "imp-gather.timer")
	testbed.Eventually(t, "the timer has run the service", func() bool {
		return systemd.Property(t, "imp-gather", "ExecMainExitTimestampMonotonic") != "0"
	})
	if result := systemd.Property(t, "imp-gather", "Result"); result != "success" {
		t.Fatal(result)
	}
	c.store = "/var/lib/imp-trail/cluster.db"
	c.expectCounts("3")

	c.configure(1, "[run.gather]", "[run.other]")
	if systemd.Command("systemctl", "start", "imp-gather").Run() == nil {
		t.Error("the service succeeds although a node denies")
	}
	testbed.Eventually(t, "the journal names the node", func() bool {
		journal := testbed.Run(t, systemd.Command("journalctl", "-t", "imp-gather"), "").Stdout
		return strings.Contains(journal, "no answer from n1 (")
	})
}
