package blackbox

import (
	"encoding/json"
	"os/exec"
	"testing"

	"golang.org/x/sys/unix"

	"imp/internal/doctor/checklist"
	"imp/test/testbed"
)

// These are the checks of doctor's that need this package's fixtures; test/admin has the rest.

// diagnosis runs `doctor --json`, and returns what one check found, a line each.
func diagnosis(t *testing.T, doctor *exec.Cmd, check string, flags ...string) (found string) {
	t.Helper()
	doctor.Args = append(append(doctor.Args, "doctor", "--json"), flags...)
	var report struct{ Findings []checklist.Finding }
	must(t, json.Unmarshal([]byte(run(t, doctor, "").Stdout), &report))
	for _, f := range report.Findings {
		if f.Check == check {
			found += string(f.Status) + ": " + f.Detail + "\n"
		}
	}
	return found
}

func TestDoctorNamesADeniedCall(t *testing.T) {
	ours(t)
	site(t)
	for _, c := range []struct {
		call        int
		check, says string
	}{
		{unix.SYS_MEMFD_CREATE, "launch", "memfd_create: "},
		{unix.SYS_PIDFD_SEND_SIGNAL, "kernel", "warning: pidfd_send_signal: "},
		{unix.SYS_PTRACE, "run.prolog", "skipped: "},
	} {
		withCommand(t, "echo ran")
		doctor := testbed.Root.Command(denying(testbed.Client, c.call, c.call, "EPERM"))
		contains(t, diagnosis(t, doctor, c.check, "--launch", "alice"), c.says)
	}
}

func TestDoctorDoesNotHangWithTheDirectory(t *testing.T) {
	ours(t)
	withDirectory(t)
	equal(t, diagnosis(t, testbed.Root.Command(testbed.Client), "directory"), "ok: users are looked up in files, test\n")
	write(t, nssDir+"hang-name", "", 0o644)
	contains(t, diagnosis(t, testbed.Root.Command(testbed.Client), "directory"), "fault: looking up a user takes more than")
}
