package blackbox

import (
	"strconv"
	"strings"
	"syscall"
	"testing"

	"imp/test/testbed"
)

func becomes(t *testing.T, s *testbed.Systemd, unit, property, prefix string) {
	t.Helper()
	eventually(t, unit+" has "+property+"="+prefix, func() bool { return strings.HasPrefix(s.Property(t, unit, property), prefix) })
}

func TestTransientUnitAsFluxMakesIt(t *testing.T) {
	site(t)
	s := testbed.StartSystemd(t)
	const unit = "imp-shell-0-f123.service"
	input := write(t, testbed.TempDir(t)+"/input", confined(t, ""), 0o644)
	// systemd-run returns only after READY=1.
	run(t, s.Command("systemd-run", "--unit", unit, "--uid", "flux", "--setenv", "FLUX_IMP_EXEC_HELPER=cat "+input,
		"-p", "Type=notify", "-p", "KillMode=process", "-p", "SendSIGKILL=no", "-p", "TimeoutStopSec=infinity",
		imp, "exec", "/bin/sh", "-c", "trap 'exit 5' HUP; sleep 600 & wait"), "").OK(t)
	equal(t, s.Property(t, unit, "ActiveState"), "active")
	eventually(t, "the daemon runs", func() bool { return len(processesOf(guest)) == 2 })

	s.Control(t, "kill", "--kill-who=main", "--signal=HUP", unit)
	becomes(t, s, unit, "ActiveState", "deactivating") // STOPPING=1, with the daemon still there
	eventually(t, "the status tells the exit code", func() bool { return strings.Contains(s.Property(t, unit, "StatusText"), "5") })
	equal(t, len(processesOf(guest)), 1)

	s.Control(t, "kill", "--kill-who=main", "--signal=USR1", unit)
	becomes(t, s, unit, "ActiveState", "failed")
	equal(t, s.Property(t, unit, "ExecMainStatus"), "5")
	eventually(t, "the daemon has gone", func() bool { return len(processesOf(guest)) == 0 })
}

func TestTemplateUnit(t *testing.T) {
	ours(t)
	site(t)
	s := testbed.StartSystemd(t)
	const unit = "imp-shell@demo.service"
	write(t, s.Units+"/"+unit+".d/quick.conf", "[Service]\nTimeoutStopSec=1\n", 0o644)
	s.Control(t, "daemon-reload")
	write(t, "/run/imp/jobs/demo.J", guest.Sign(t, "", "--", "sh", "-c", "trap '' TERM; setsid sleep 600 & echo I am $(id -un); wait"), 0o644)
	s.Control(t, "start", unit)
	contains(t, s.Property(t, unit, "StatusText"), "running "+testbed.Shell+" as uid 61002")
	journal := func(matches ...string) string {
		return run(t, s.Command(append([]string{"journalctl", "--output=verbose"}, matches...)...), "").Stdout
	}
	eventually(t, "the job's output is in the journal", func() bool { return strings.Contains(journal(), "I am alice") })

	s.Control(t, "stop", unit) // the job ignores SIGTERM
	eventually(t, "the job has gone", func() bool { return len(processesOf(guest)) == 0 })
	end := lastRecord(t)
	equal(t, end.Signal, int(syscall.SIGKILL))
	eventually(t, "the end is in the journal", func() bool { return strings.Contains(journal("IMP_ID="+end.ID), "IMP_EVENT=end") })
	contains(t, journal("IMP_EVENT=start", "_UID=0"), "IMP_USER=61002", "IMP_OWNER="+strconv.Itoa(int(owner.ID)), "IMP_DIGEST="+end.Digest)

	write(t, "/run/imp/jobs/bad.J", testbed.Root.Sign(t, "", "--", "id"), 0o644)
	equal(t, run(t, s.Command("systemctl", "start", "imp-shell@bad"), "").Status.ExitStatus(), 1)
	contains(t, s.Property(t, "imp-shell@bad", "StatusText"), "switching to user root not supported")
}
