package auditcmd

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"imp/test/testbed"
)

func expectState(t *testing.T, want string, args ...string) row {
	t.Helper()
	rows := list(t, args...)
	if len(rows) != 1 || rows[0].Outcome != "unfinished" || rows[0].State != want || (rows[0].Elapsed > 0) != (want == "running") {
		t.Fatalf("want one launch in the state %q, got %+v", want, rows)
	}
	return rows[0]
}

func TestARunningLaunchGivesThePidOfItsShell(t *testing.T) {
	configure(t, "")
	testbed.WriteFile(t, "/etc/pam.d/flux", "auth required pam_permit.so\nsession required pam_permit.so\n", 0o644)
	testbed.WriteFile(t, testbed.ConfigFile, strings.Replace(readFile(t, testbed.ConfigFile), "[exec]", "[exec]\npam-support = true", 1), 0o644)
	hold(t, alice.Sign(t, "x"), "held")
	r := expectState(t, "running", "--running")
	if command := readFile(t, fmt.Sprint("/proc/", r.PID, "/cmdline")); !strings.HasPrefix(command, "/bin/sh\x00-c\x00") {
		t.Errorf("pid %d is %q", r.PID, command)
	}
	if seen := parse(t, pipeTo(t, readTrail(t), "--json").OK(t)); seen[0].PID != r.PID {
		t.Errorf("a reader who is not root gets %+v", seen)
	}

	for name, other := range map[string]string{
		"another node":      strings.Replace(readTrail(t), `"host":"`, `"host":"x`, 1),
		"another namespace": strings.Replace(readTrail(t), `"pid:[`, `"pid:[1`, 1),
		"a released record": strings.Replace(readTrail(t), `"monitor"`, `"other"`, 1),
	} {
		t.Log(name)
		expectState(t, "", "--running", "--file", testbed.WriteFile(t, testbed.TempDir(t)+"/copy", other, 0o644))
	}

	boot := testbed.WriteFile(t, testbed.TempDir(t)+"/id", "00000000-0000-4000-8000-000000000000\n", 0o444)
	rebooted := testbed.Root.Command("unshare", "--mount", "sh", "-c", "mount --bind "+boot+" /proc/sys/kernel/random/boot_id && "+testbed.Client+" audit --json")
	if rows := parse(t, testbed.Run(t, rebooted, "").OK(t)); rows[0].State != "lost" || rows[0].PID != 0 {
		t.Errorf("after a reboot: %+v", rows)
	}
}

func TestALaunchIsLostWithItsMonitor(t *testing.T) {
	configure(t, "")
	release := hold(t, alice.Sign(t, "x"), "held")
	monitor := expectState(t, "running").Records[0].Monitor.PID
	testbed.Must(t, syscall.Kill(monitor, syscall.SIGKILL))
	release()
	testbed.Eventually(t, "the monitor is gone", func() bool { return syscall.Kill(monitor, 0) != nil })
	expectState(t, "lost")
	expectState(t, "lost", "--running", "--since", "1m")
	if r := auditAs(t, testbed.Root, "--running"); r.OK(t) != "" || !strings.Contains(r.Stderr, "lost launches left out: 1") {
		t.Errorf("%+v", r)
	}

	testbed.Eventually(t, "another process has the pid", func() bool {
		testbed.Must(t, os.WriteFile("/proc/sys/kernel/ns_last_pid", fmt.Append(nil, monitor-1), 0))
		heir := exec.Command("sleep", "600")
		testbed.Must(t, heir.Start())
		t.Cleanup(func() { heir.Process.Kill(); heir.Wait() })
		return heir.Process.Pid == monitor
	})
	expectState(t, "lost")
}

func TestALaunchThatEndedAfterItWasSavedIsNotLost(t *testing.T) {
	configure(t, "")
	release, store := hold(t, alice.Sign(t, "x"), "held"), testbed.TempDir(t)+"/cluster.db"
	auditAs(t, testbed.Root, "--save", store).OK(t)
	expectState(t, "running", "--file", store)
	release()
	testbed.Eventually(t, "the monitor is gone", func() bool { return list(t, "--file", store)[0].State != "running" })
	expectState(t, "", "--file", store)
}
