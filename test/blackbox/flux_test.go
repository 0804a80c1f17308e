package blackbox

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"imp/internal/monitor/record"
	"imp/test/testbed"
)

// A cluster is a real Flux of three brokers, which share the testbed's config and audit file.
type cluster struct {
	*testbed.Flux
	t *testing.T
}

// fluxSite is site, with Flux's shell. more follows the keys of [exec].
func fluxSite(t *testing.T, more ...string) {
	site(t)
	write(t, execFile, fmt.Sprintf("[exec]\nallowed-users = ['flux']\nallowed-shells = ['%s/libexec/flux/flux-shell']\n%s\n",
		testbed.FluxPrefix(t), strings.Join(more, "\n")), 0o644)
}

func newCluster(t *testing.T, config, node string) cluster {
	ours(t)
	fluxSite(t)
	return cluster{testbed.Flux{Size: 3, Imp: imp, Config: config, Node: node}.Start(t), t}
}

func (c cluster) as(user testbed.User, line string) string {
	c.t.Helper()
	return strings.TrimSpace(c.Run(c.t, user, line).OK(c.t))
}

// finish waits for a job's end, and returns its exceptions.
func (c cluster) finish(id string) string {
	c.t.Helper()
	return c.as(owner, "flux job wait-event "+id+" clean > /dev/null; flux job eventlog "+id+" | grep exception || true")
}

// drained returns the hosts that Flux has drained, and puts them back into service.
func (c cluster) drained() string {
	c.t.Helper()
	hosts := c.as(owner, "flux resource drain -no {nodelist}")
	if hosts != "" {
		c.as(owner, "flux resource undrain "+hosts)
	}
	return hosts
}

// culprit returns whom a record blames: the job, the node, or perhaps one user. A cancel blames nobody.
func culprit(r record.Record) string {
	if r.OneUser && r.Fault == record.NodeFault {
		return "one user"
	}
	return string(r.Fault)
}

// faults returns the culprits of the refusals that were recorded.
func faults(t *testing.T) string {
	var kinds []string
	for _, r := range records(t) {
		if r.Fault != "" {
			kinds = append(kinds, culprit(r))
		}
	}
	return strings.Join(slices.Compact(slices.Sorted(slices.Values(kinds))), " ")
}

func eachMethod(t *testing.T, test func(t *testing.T, config string)) {
	for _, method := range []string{"bulk-exec", "bgexec"} {
		t.Run(method, func(t *testing.T) { test(t, fmt.Sprintf("method = %q", method)) })
	}
}

const revokeAlice = "[exec.revoked]\nalice = 2999-01-01T00:00:00Z"

func TestFluxFailsTheJobForItsOwnFault(t *testing.T) {
	eachMethod(t, func(t *testing.T, config string) {
		c := newCluster(t, config, "")
		fails := func(id, phrase string) {
			t.Helper()
			contains(t, c.finish(id), `type="exec" severity=0`, phrase)
			equal(t, c.drained()+faults(t), string(record.JobFault))
		}
		fluxSite(t, revokeAlice)
		for range 3 {
			fails(c.as(guest, "flux submit -N3 true"), "revoked")
		}
		equal(t, c.as(other, "flux run -N3 id -un"), "bob\nbob\nbob")

		fluxSite(t, `require-claims = ["recipient"]`)
		fails(c.as(guest, "flux submit -N3 true"), "claim recipient is missing")

		fluxSite(t)
		fails(c.as(guest, "flux submit -N3 --setattr=exec.job_shell=/bin/true true"), "shell not in allowed-shells")

		fluxSite(t)
		held := c.as(guest, "flux submit -N3 --urgency=hold true")
		write(t, signFile, strings.Replace(signTable, "1209600", "1", 1), 0o644)
		time.Sleep(2100 * time.Millisecond)
		c.as(guest, "flux job urgency "+held+" default")
		fails(held, "max-ttl")
	})
}

func TestFluxFailsAJobThatIsTooLarge(t *testing.T) {
	c := newCluster(t, "[ingest.validator]\ndisable = true", "") // which takes no jobspec of that size
	large := write(t, testbed.TempDir(t)+"/large", strings.Repeat(strings.Repeat("x", 1023)+"\n", 17<<10), 0o644)
	contains(t, c.finish(c.as(guest, "flux submit -N2 --add-file="+large+" true")), "16 MiB")
	equal(t, c.drained()+faults(t), "job")
}

func TestFluxLeavesNothingOfAJob(t *testing.T) {
	eachMethod(t, func(t *testing.T, config string) {
		c := newCluster(t, config, "")
		dir := sharedDisk(t)
		// flux-shell itself waits for a process that holds its pipes, or its socket for PMI.
		const daemons = `setsid sleep 555 <&- >&- 2>&- & (trap '' TERM; exec setsid sleep 556) <&- >&- 2>&- &`
		sleepers := func() string { return run(t, testbed.Root.Command("pgrep", "-cu", "alice", "-x", "sleep"), "").Stdout }
		nothingLeft := func(id string) {
			t.Helper()
			c.finish(id)
			left, err := os.ReadDir(dir)
			must(t, err)
			equal(t, fmt.Sprint(len(processesOf(guest)), " ", len(left), " ", c.drained()), "0 0 ")
			equal(t, run(t, testbed.Root.Command("pgrep", "-c", "flux-imp"), "").Stdout, "0\n")
		}
		fluxSite(t, privateTable(dir))
		id := c.as(guest, `flux submit -N2 -o pmi=off sh -c "`+daemons+` exec sleep 557"`)
		eventually(t, "the daemons run", func() bool { return sleepers() == "6\n" })
		c.as(guest, "flux cancel "+id)
		nothingLeft(id)

		nothingLeft(c.as(guest, `flux submit -N2 -o pmi=off -t 2s sh -c "`+daemons+` exec sleep 557"`))

		fluxSite(t, "kill-leftovers = true", privateTable(dir))
		id = c.as(guest, `flux submit -N2 -o pmi=off sh -c "`+daemons+` sleep 1; exit 3"`)
		nothingLeft(id)
		equal(t, c.Run(t, guest, "flux job status "+id).Status.ExitStatus(), 3)
	})
}
