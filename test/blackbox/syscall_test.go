package blackbox

import (
	"fmt"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"imp/test/testbed"
)

// newCalls are those of ours, Go's and glibc's that Linux 4.18 lacks. Without pidfd_send_signal the monitor uses
// kill, which cannot rule out a pid that is reused at that instant. Without clone3 glibc uses clone; after EPERM, the
// programs without privilege stop with a line that names the call. Only imp-client makes the others.
var newCalls = map[string][2]int{
	"pidfd_send_signal": {424, 424}, "pidfd_open": {434, 434}, "clone3": {435, 435}, "close_range": {436, 436},
	"faccessat2": {439, 439}, "fchmodat2": {452, 452}, "all": {firstNewCall, lastCall},
}

func TestNewSystemCallsHaveFallbacks(t *testing.T) {
	ours(t)
	for name, numbers := range newCalls {
		for _, errno := range []string{"EPERM", "ENOSYS"} {
			t.Run(name+" "+errno, func(t *testing.T) {
				log := withPAM(t)
				testbed.Configure(t, auditTable+privateTable(sharedFolder(t)))
				for _, group := range []string{"imp-shell", "broker"} {
					write(t, log, "", 0o644)
					cmd := owner.Command(denying(testbed.FluxImp, numbers[0], numbers[1], errno), "exec", "/bin/sh", "-c", withDaemon+"; cat")
					input := `{"J": "` + guest.Sign(t, "", "--once") + `", "options": {"DevicePolicy": "closed"}}`
					j := begin(t, byHelper(t, testbed.NewCgroup(t, group).Place(cmd), input)).greeted()
					daemon := j.number()
					if group == "imp-shell" { // so that the cgroup is waited for
						j.stdin.Close()
						ends(t, j.shell)
					}
					signal(t, j.front, syscall.SIGUSR1)
					equal(t, j.result().Stderr+read(log), closed)
					equal(t, alive(daemon), false)
				}
			})
		}
	}
}

func TestClientAndShellUnderSeccomp(t *testing.T) {
	ours(t)
	site(t)
	j := guest.Sign(t, "", "--", "id", "-un")
	for name, numbers := range newCalls {
		for _, errno := range []string{"EPERM", "ENOSYS"} {
			t.Run(name+" "+errno, func(t *testing.T) {
				deny := func(target string) string { return denying(target, numbers[0], numbers[1], errno) }
				for _, r := range []testbed.Result{
					run(t, owner.Command(deny(testbed.Client), "exec"), j),
					run(t, owner.Command(deny(testbed.FluxImp), "exec", testbed.Shell, "x"), testbed.Input(j)),
				} {
					if r.Status != 0 && errno == "EPERM" && (name == "clone3" || name == "all") {
						r.Refused(t, "clone3: Operation not permitted")
					} else {
						equal(t, r.OK(t), "alice\n")
					}
				}
			})
		}
	}
}

func TestOlderCallThatIsDeniedIsNamed(t *testing.T) {
	ours(t)
	site(t)
	for name, number := range map[string]int{"memfd_create": unix.SYS_MEMFD_CREATE, "getrandom": unix.SYS_GETRANDOM} {
		run(t, owner.Command(denying(testbed.FluxImp, number, number, "EPERM"), "exec", "id", "-un"), request(t)).Refused(t, fmt.Sprint(name, ": operation not permitted"))
	}
}
