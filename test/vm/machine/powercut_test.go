package machine

import (
	"flag"
	"os"
	"testing"

	tb "imp/test/testbed"
)

var powerCut = flag.String("power-cut", "", "run the half of TestPowerCut that comes `before` or after it")

// No boot cleans /scratch, as one may /tmp.
const scratchTable = "[exec.private]\ndirs = [\"/scratch\", \"/dev/shm\"]"

func TestPowerCut(t *testing.T) {
	switch *powerCut {
	case "before":
		beforePowerCut(t)
	case "after":
		afterPowerCut(t)
	default:
		t.Skip("this comes last, in two halves")
	}
}

func beforePowerCut(t *testing.T) {
	site(t, scratchTable)
	r := startReceiver(t)
	root(t, "mkdir -m 1777 /scratch; "+emptyTrail+setUpGateway)
	launch(t, sign(t, alice, ""), "true").OK(t)
	tb.WriteFile(t, "/root/delivered", r.awaitLast(), 0o600)
	startShell(t, request(t, alice)).ask("mkdir -p /scratch/a/b; echo left >/scratch/a/b/f; chmod 0 /scratch/a")
	once := sign(t, alice, "--once")
	tb.WriteFile(t, "/root/once.J", once, 0o600)
	// What follows is on the disk only if its writer sees to that.
	root(t, "sync; mount -o remount,commit=3600 /; sysctl vm.dirty_writeback_centisecs=0")
	launch(t, once, "true").OK(t)
	r.awaitLast()
	tb.WriteFile(t, "/root/unsaved", "text", 0o600)
	t.Fatal(os.WriteFile("/proc/sysrq-trigger", []byte("b"), 0))
}

func afterPowerCut(t *testing.T) {
	expect(t, read("/root/unsaved"), "")
	await(t, `journalctl --boot --unit imp-sweep | grep -q 'removed /.imp-private/imp-job-.* (5 bytes)'`)
	r := startReceiver(t)
	launch(t, read("/root/once.J"), "true").Refused(t, "once")
	expect(t, launch(t, sign(t, bob, ""), "id -un; ls -A /scratch").OK(t), "bob\n")
	await(t, noPrivateFolders+` && [ -z "$(ls -A /scratch)" ]`)
	gatewayServes(t, r.awaitLast())
	gatewayServes(t, read("/root/delivered"))
	// Without audit.sync, the records of the last launch before the cut may be lost.
	expect(t, outcomes(t), "ok unfinished (ok |unfinished )?refused ok")
}
