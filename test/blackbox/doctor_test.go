package blackbox

import (
	"encoding/json"
	"os/exec"
	"strings"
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
	mostlyWaits(t)
	ours(t)
	withDirectory(t)
	equal(t, diagnosis(t, testbed.Root.Command(testbed.Client), "directory"), "ok: users are looked up in files, test\n")
	write(t, nssDir+"hang-name", "", 0o644)
	contains(t, diagnosis(t, testbed.Root.Command(testbed.Client), "directory"), "fault: looking up a user takes more than")
}

func TestDoctorAgreesWithTheBrokerOfARealFluxUnit(t *testing.T) {
	ours(t)
	site(t)
	flux, dir := testbed.FluxPrefix(t)+"/bin/flux", testbed.TempDir(t)
	for _, name := range []string{"variable", "first", "last"} {
		write(t, dir+"/"+name+"/a.toml", "exec.imp = '"+imp+"'\n", 0o644)
	}
	s := testbed.StartSystemd(t)
	unit := "[Service]\nUser=flux\nRuntimeDirectory=flux\nEnvironment=TMPDIR=/run/flux FLUX_CONF_DIR=" + dir + "/variable\n" +
		"ExecStart=/bin/sh -c 'exec " + flux + " broker -c " + dir + "/first \\\n --config-path=" + dir + "/last" +
		" -Slocal-uri=local:///run/flux/local -Sbroker.rc2_none -Sbroker.rc1_path= -Sbroker.rc3_path='\n"
	const uri = "FLUX_URI=local:///run/flux/local"
	doctorWith := func(setting string, start bool) string {
		write(t, s.Units+"/flux.service", unit+setting+"\n", 0o644)
		s.Control(t, "daemon-reload")
		if start {
			s.Control(t, "start", "flux")
			defer s.Control(t, "stop", "flux")
			testbed.Eventually(t, "the broker answers", func() bool {
				return s.Command("setpriv", "--reuid=flux", "env", uri, flux, "getattr", "rank").Run() == nil
			})
		}
		return diagnosis(t, s.Command("env", uri, testbed.Client), "flux")
	}
	// A stray table in each folder shows which of them doctor took.
	write(t, dir+"/first/b.toml", "[exec.revoked]\n", 0o644)
	write(t, dir+"/variable/b.toml", "[exec.revoked]\n", 0o644)
	write(t, dir+"/last/b.toml", "[exec.private]\n", 0o644)
	for _, running := range []bool{false, true} {
		found := doctorWith("", running)
		contains(t, found, dir+"/last/b.toml is Flux's file")
		lacks(t, found, "exec.revoked")
		lacks(t, found, "no setuid program works")
		equal(t, strings.Contains(found, "skipped: no broker answers"), !running)
	}
	contains(t, doctorWith("NoNewPrivileges=yes", false), "fault: flux.service has NoNewPrivileges")
	contains(t, doctorWith("RestrictRealtime=yes\nCapabilityBoundingSet=", true), "fault: the broker runs with NoNewPrivs") // implied
}
