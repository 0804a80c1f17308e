package blackbox

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"imp/test/testbed"
)

// A breakable cluster lets the test change the mounts of rank 1.
type breakable struct {
	cluster
	pid string // of its broker
}

func newBreakable(t *testing.T, config string) breakable {
	c := newCluster(t, config, "")
	return breakable{c, c.as(owner, "flux exec -r 1 flux getattr broker.pid")}
}

// mount runs mount with these arguments, whose last is the target, on rank 1 alone.
func (b breakable) mount(args ...string) (undo func()) {
	b.t.Helper()
	enter := "nsenter --mount --target " + b.pid
	asRoot(b.t, enter+" mount "+strings.Join(args, " "))
	return func() { asRoot(b.t, enter+" umount --lazy "+args[len(args)-1]) }
}

// reasons returns each drained host with its reason, and puts it back into service.
func (c cluster) reasons() string {
	c.t.Helper()
	reasons := c.as(owner, "flux resource drain -no '{nodelist} {reason}'")
	c.drained()
	return reasons
}

func TestFluxNodeDrainsItselfAndSaysWhy(t *testing.T) {
	eachMethod(t, func(t *testing.T, config string) {
		b, foreign, shared := newBreakable(t, config), testbed.NewMunged(t), sharedDisk(t)
		broken, dead := write(t, testbed.TempDir(t)+"/broken", "[exec", 0o644), write(t, testbed.TempDir(t)+"/dead", "", 0o666)
		for cause, mount := range map[string][]string{
			"Invalid credential":            {"--bind", foreign.Socket, testbed.Munge.Socket},
			"munged is unavailable":         {"--bind", dead, testbed.Munge.Socket},
			"loading config":                {"--bind", broken, execFile},
			"cannot write the audit record": {"-t", "tmpfs", "-o", "ro,mode=755", "tmpfs", "/var/log/imp"},
			"private folder":                {"--bind", "-o", "ro", shared, shared},
		} {
			fluxSite(t, privateTable(shared))
			undo := b.mount(mount...)
			for _, nodes := range []string{"-N1 --requires=host:n1", "-N3"} {
				exceptions := b.finish(b.as(guest, "flux submit "+nodes+" true"))
				contains(t, exceptions, `type="exec" severity=0`, cause)
				lacks(t, exceptions, "barrier")
				reasons := b.reasons()
				equal(t, strings.HasPrefix(reasons, "n1 flux-imp: exec: "), true)
				contains(t, reasons, cause)
				lacks(t, reasons, "\n")
			}
			undo()
		}
		equal(t, b.as(guest, "flux run -N3 id -un"), "alice\nalice\nalice")
	})
}

func TestFluxLearnsWhyAPrologWasRefused(t *testing.T) {
	b := newBreakable(t, "[job-manager]\nplugins = [{ load = 'perilog.so' }]\nprolog.per-rank = true\nepilog.per-rank = true")
	dir := testbed.TempDir(t)
	prolog, epilog := write(t, dir+"/prolog", "#!/bin/sh\n", 0o755), write(t, dir+"/epilog", "#!/bin/sh\n", 0o755)
	const command = "[run.%s]\nallowed-users = ['flux']\npath = '%s'"
	fluxSite(t, fmt.Sprintf(command, "prolog", prolog), fmt.Sprintf(command, "epilog", epilog))
	for reason, mount := range map[string][]string{
		"n1 flux-imp: run: loading config": {"--bind", write(t, dir+"/broken", "[exec", 0o644), execFile},
		"n1 flux-imp: run: " + prolog:      {"--bind", write(t, dir+"/crlf", "#!/bin/sh\r\n", 0o755), prolog},
		"n1 flux-imp: run: epilog: " + dir: {"--bind", write(t, dir+"/open", "#!/bin/sh\n", 0o777), epilog},
		"n1 prolog failed for job":         {"--bind", write(t, dir+"/fails", "#!/bin/sh\nexit 1\n", 0o755), prolog},
	} {
		undo := b.mount(mount...)
		b.finish(b.as(guest, "flux submit -N3 true"))
		reasons := b.reasons()
		contains(t, reasons, reason)
		lacks(t, reasons, "\n")
		undo()
	}
	equal(t, b.as(guest, "flux run -N3 id -un"), "alice\nalice\nalice")
}

func TestFluxBrokenNodeDoesNotEatTheQueue(t *testing.T) {
	b := newBreakable(t, "")
	b.mount("--bind", testbed.NewMunged(t).Socket, testbed.Munge.Socket)
	b.Run(t, guest, "flux submit --cc=1-12 -N1 --wait sleep 0.5")
	equal(t, b.as(guest, "flux jobs -f failed -no {nodelist}"), "n1")
	equal(t, b.drained(), "n1")
}

func TestFluxKeepsAnAdministratorsReason(t *testing.T) {
	b := newBreakable(t, "")
	b.mount("--bind", write(t, testbed.TempDir(t)+"/dead", "", 0o666), testbed.Munge.Socket) // the launch waits for munged
	id := b.as(guest, "flux submit -N1 --requires=host:n1 true")
	b.as(owner, "flux job wait-event "+id+" alloc; flux resource drain n1 a new fan")
	contains(t, b.finish(id), "munged is unavailable")
	equal(t, b.reasons(), "n1 a new fan")
}

func TestFluxDrainsForTheSitesShellButNotWhenToldNotTo(t *testing.T) {
	b := newBreakable(t, "")
	site(t) // which does not allow Flux's own shell
	b.finish(b.as(guest, "flux submit -N1 --requires=host:n2 true"))
	contains(t, b.reasons(), "n2 flux-imp: exec: shell not in allowed-shells")

	fluxSite(t, "raise-exceptions = false", revokeAlice)
	lacks(t, b.finish(b.as(guest, "flux submit -N2 --requires=host:n0,n2 true")), "revoked")
	equal(t, b.drained(), "n[0,2]")
	equal(t, faults(t), "job")

	fluxSite(t, "raise-exceptions = false")
	b.mount("--bind", testbed.NewMunged(t).Socket, testbed.Munge.Socket)
	equal(t, b.finish(b.as(other, "flux submit -N1 --requires=host:n1 true")), "")
	equal(t, b.drained(), "")
	equal(t, faults(t), "node")
}

func TestFluxDrainsNoNodeForOneUsersTrouble(t *testing.T) {
	c := newCluster(t, "", "")
	c.Run(t, testbed.User{ID: 62999}, "flux submit --cc=1-6 -N1 --wait true")
	contains(t, lastRecord(t).Reason, "no such user")
	equal(t, c.drained(), "")
	equal(t, faults(t), "one user")

	fluxSite(t, "pam-support = true")
	write(t, "/etc/pam.d/flux", "auth required pam_permit.so\nsession requisite pam_succeed_if.so user != alice\n", 0o644)
	c.finish(c.as(guest, "flux submit -N1 true"))
	contains(t, lastRecord(t).Reason, "PAM stack failure")
	equal(t, c.drained(), "")
}

// submitJ submits a job of two nodes whose J the script has changed. It reads J on stdin.
func (c cluster) submitJ(script string) (id string) {
	c.t.Helper()
	const submit = `import sys, flux, flux.job; print(flux.job.submit(flux.Flux(), sys.stdin.read().strip(), pre_signed=True))`
	return c.as(guest, "flux submit -N2 --dry-run true | imp-client sign | "+script+" | flux python -c '"+submit+"'")
}

func TestFluxDrainsNoSoundNode(t *testing.T) {
	c := newCluster(t, "", "")
	failsAlone := func(id, phrase string) {
		t.Helper()
		contains(t, c.finish(id), `type="exec" severity=0`, phrase)
		equal(t, c.drained(), "")
		equal(t, faults(t), "job")
		fluxSite(t)
	}
	heldWithClock := func(offset time.Duration) (id string) {
		withMungeClock(t, offset, func() { id = c.as(guest, "flux submit -N2 --urgency=hold true") })
		return id
	}
	release := func(id string) string {
		c.as(guest, "flux job urgency "+id+" default")
		return id
	}

	fluxSite(t, "[exec.revoked]", "62999 = 2999-01-01T00:00:00Z")
	failsAlone(c.as(testbed.User{ID: 62999}, "flux submit -N2 true"), "revoked")

	failsAlone(release(heldWithClock(-15*24*time.Hour)), "max-ttl exceeded")
	failsAlone(release(heldWithClock(time.Hour)), "Rewound")

	id := heldWithClock(-15 * 24 * time.Hour)
	const memos = `import sys, flux, flux.job
for i in range(25): flux.Flux().rpc("job-manager.memo", {"id": flux.job.JobID(sys.argv[1]), "memo": {"m": str(i) * (1 << 20)}}).get()`
	c.as(guest, "flux python -c '"+memos+"' "+id)
	release(id)
	c.as(owner, "flux job wait-event -q "+id+" clean")
	equal(t, c.drained(), "")
	equal(t, faults(t), "job")

	failsAlone(c.submitJ("sed s/MUNGE:.*/MUNGE:AwQFAAA=:/"), "Truncated")
	curve := b64("version\x00i1\x00mechanism\x00scurve\x00userid\x00i61002\x00")
	failsAlone(c.submitJ("sed 's,^[^.]*,"+curve+",'"), "mechanism=curve")
}

func TestFluxKeyChangeDrainsNoNode(t *testing.T) {
	b, newKey := newBreakable(t, ""), testbed.NewMunged(t)
	oldSocket := testbed.TempDir(t) + "/old.socket"
	must(t, os.WriteFile(oldSocket, nil, 0o666))
	b.mount("--bind", testbed.Munge.Socket, oldSocket)
	b.mount("--bind", newKey.Socket, testbed.Munge.Socket)
	testbed.Configure(t, auditTable+fmt.Sprintf("[sign.munge]\nprevious-socket-paths = [%q]\n", oldSocket))
	contains(t, b.finish(b.as(guest, "flux submit -N2 --requires=host:n1,n2 true")), "retired MUNGE key")
	equal(t, b.drained(), "")
	equal(t, faults(t), "job")
}

// The leader's clock and the signer's are off together, which is the same as the other nodes' being off.
func TestFluxDrainsANodeWhoseClockIsWrong(t *testing.T) {
	for offset, reason := range map[time.Duration]string{
		-15 * 24 * time.Hour: "by Flux's clock J is still valid, and this node's is 360h0m",
		time.Hour:            "behind Flux's",
	} {
		t.Run(offset.String(), func(t *testing.T) {
			const leader = "[ $PMI_RANK != 0 ] || export FLUX_LOAD_WITH_DEEPBIND=0 LD_PRELOAD=%s LEADER_OFFSET=%d"
			c := newCluster(t, "", fmt.Sprintf(leader, fixture("leader", shared...), int(offset.Seconds())))
			var id string
			withMungeClock(t, offset, func() { id = c.as(guest, "flux submit -N2 --requires=host:n1,n2 --urgency=hold true") })
			c.as(guest, "flux job urgency "+id+" default")
			c.finish(id)
			contains(t, c.as(owner, "flux resource drain -no {reason}"), reason)
			equal(t, c.drained(), "n[1-2]")
			equal(t, faults(t), "node")
		})
	}
}
