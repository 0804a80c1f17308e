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
func diagnosis(t *testing.T, doctor *exec.Cmd, check string) (found string) {
	t.Helper()
	doctor.Args = append(doctor.Args, "doctor", "--json")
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
	for number, want := range map[int]string{
		unix.SYS_MEMFD_CREATE:      "fault: memfd_create: ",
		unix.SYS_GETRANDOM:         "fault: getrandom: ",
		unix.SYS_PIDFD_SEND_SIGNAL: "warning: pidfd_send_signal: ",
	} {
		for _, errno := range []string{"EPERM", "ENOSYS"} {
			contains(t, diagnosis(t, testbed.Root.Command(denying(testbed.Client, number, number, errno)), "kernel"), want)
		}
	}
}

func TestDoctorDoesNotHangWithTheDirectory(t *testing.T) {
	ours(t)
	withDirectory(t)
	equal(t, diagnosis(t, testbed.Root.Command(testbed.Client), "directory"), "ok: users are looked up in files, test\n")
	write(t, nssDir+"hang-name", "", 0o644)
	contains(t, diagnosis(t, testbed.Root.Command(testbed.Client), "directory"), "fault: looking up a user takes more than")
}

func TestDoctorForeseesALimitThatRefusesARootCommand(t *testing.T) {
	ours(t)
	withCommand(t, "echo ran")
	inContainer := func(args ...string) *exec.Cmd {
		return testbed.Root.Command("prlimit", append([]string{"--cpu=60", "setpriv", "--bounding-set=-sys_resource"}, args...)...)
	}
	const cause = "hard limit on processor time (ulimit -t)"
	run(t, inContainer("--reuid=flux", "--regid=flux", "--clear-groups", imp, "run", "prolog"), "").Refused(t, cause)
	contains(t, diagnosis(t, inContainer(testbed.Client), "resources"), "warning: from here imp run would be refused", cause)
}

func TestDoctorSaysThatAJobCgroupIsShared(t *testing.T) {
	ours(t)
	site(t)
	g := testbed.NewCgroup(t, "flux-pam-123.scope")
	lacks(t, diagnosis(t, g.Place(testbed.Root.Command(testbed.Client)), "resources"), "is shared")
	bystander(t, g.Place(owner.Command("sleep", "600")))
	contains(t, diagnosis(t, g.Place(testbed.Root.Command(testbed.Client)), "resources"), g.Dir()+" is shared")
}
