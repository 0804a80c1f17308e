package machine

import (
	"crypto/rand"
	"regexp"
	"strings"
	"testing"

	"imp/internal/monitor/record"
	tb "imp/test/testbed"
)

const (
	kernelTrail = "/var/log/audit/audit.log"
	policyDir   = "/etc/selinux/default"

	serviceContext = "system_u:system_r:initrc_t:s0"
	loginContext   = "unconfined_u:unconfined_r:unconfined_t:s0-s0:c0.c1023"
)

// onSELinux goes by how the machine was booted, so that one that fails to enforce fails its tests.
func onSELinux() bool { return strings.Contains(read("/proc/cmdline"), "security=selinux") }

func needSELinux(t *testing.T) {
	t.Helper()
	if !onSELinux() {
		t.Skip("this needs PLATFORM=selinux")
	}
	expect(t, root(t, "getenforce"), "Enforcing")
}

// awaitAuditd returns once auditd has written all that happened before.
func awaitAuditd(t *testing.T) {
	t.Helper()
	mark := rand.Text()
	root(t, "auditctl -m "+mark)
	tb.Eventually(t, "auditd has caught up", func() bool { return strings.Contains(read(kernelTrail), "text="+mark) })
}

// ourDenial matches a denial that names one of our programs, units or files.
var ourDenial = regexp.MustCompile(`(?m)^type=(USER_)?AVC .* denied .*(\bimp\b|audit\.jsonl).*\n`)

// systemdOpensOurPipes matches systemd's try to create the output of runWithOurPipes, which it then opens.
var systemdOpensOurPipes = regexp.MustCompile(`(?m)^.* \{ write \} .* comm="\(flux-imp\)" name="fd" dev="proc" .*\n`)

var kernelTrailRead int

// newDenials returns those that no earlier call has returned.
func newDenials(t *testing.T) string {
	t.Helper()
	awaitAuditd(t)
	unread := read(kernelTrail)[kernelTrailRead:]
	kernelTrailRead += len(unread)
	return strings.Join(ourDenial.FindAllString(systemdOpensOurPipes.ReplaceAllString(unread, ""), -1), "")
}

// forbidDenials fails the test at its end, if SELinux has denied us anything.
func forbidDenials(t *testing.T) {
	if onSELinux() {
		t.Cleanup(func() { expect(t, newDenials(t), "") })
	}
}

// loginStack is the package's example of a PAM stack, with its lines for SELinux and Linux audit.
func loginStack() string {
	return strings.ReplaceAll(read("/usr/share/imp/flux.pam"), "\n#session", "\nsession")
}

func withLoginStack(t *testing.T, more ...string) {
	t.Helper()
	needSELinux(t)
	site(t, append([]string{"pam-support = true"}, more...)...)
	tb.WriteFile(t, "/etc/pam.d/flux", loginStack(), 0o644)
}

// addToPolicy appends a line to one of the policy's text files, until the test ends.
func addToPolicy(t *testing.T, file, line string) {
	t.Helper()
	tb.WriteFile(t, policyDir+"/"+file, read(policyDir+"/"+file)+line+"\n", 0o644)
}

func TestSELinuxJobKeepsItsCallersDomainWithoutPAM(t *testing.T) {
	needSELinux(t)
	site(t)
	addToPolicy(t, "seusers", "bob:user_u:s0")
	j := startShell(t, request(t, bob))
	expect(t, j.ask("id -Z"), serviceContext)
	j.exits(0)
}

func TestSELinuxJobGetsItsUsersDomainFromPAM(t *testing.T) {
	withLoginStack(t, privateTable)
	tb.WriteFile(t, "/etc/security/limits.d/test.conf", "alice - nofile 4321\n", 0o644)
	j := confinedIfPossible(t)
	expect(t, j.ask("id -Z"), loginContext)
	expect(t, j.ask("ps -o label= $PPID"), serviceContext)
	expect(t, j.ask("ulimit -Sn"), "4321") // a change of domain can reset limits, and close descriptors
	expect(t, j.ask("cat <&$FLUX_IMP_REQUEST_FD | imp-client verify"), `\{\}`)

	const labels = "stat -c %C /tmp /dev/shm"
	expect(t, j.ask(labels), root(t, labels))
	expect(t, j.ask("touch /tmp/f /dev/shm/f; stat -c %C /tmp/f /dev/shm/f"), `\S*:user_tmp_t:s0\n\S*:user_tmpfs_t:s0`)
	j.exits(0)
	await(t, noPrivateFolders)

	id := lastRecord(t, record.End).ID
	expect(t, root(t, "stat -c %C "+tb.AuditFile), `\S*:var_log_t:s0`)
	await(t, "journalctl -q _UID=0 IMP_EVENT=end IMP_ID="+id+" | grep .")
}

// Debian's policy lets only login programs start a confined user's domain.
func TestSELinuxConfinedUserIsRefused(t *testing.T) {
	withLoginStack(t)
	addToPolicy(t, "seusers", "bob:user_u:s0")
	output, _ := startJob(t, request(t, bob), "echo ran").finish()
	expect(t, output, "flux-imp: A valid context for bob could not be obtained.\nflux-imp: exec: PAM stack failure: [^\n]*\n")
	lastRecord(t, record.Refuse)

	addToPolicy(t, "contexts/users/user_u", "system_r:initrc_t:s0 user_r:user_t:s0")
	output, _ = startJob(t, request(t, bob), "echo ran").finish()
	expect(t, output, "flux-imp: exec: /bin/sh: Permission denied\n")
	expect(t, newDenials(t), `[^\n]*\{ transition \}[^\n]*:user_t:[^\n]*\n`)
}

func TestSELinuxShellEndsWithItsMonitorAndTheSweepFollows(t *testing.T) {
	withLoginStack(t, privateTable)
	j := startShell(t, request(t, alice))
	expect(t, j.ask("mkdir /tmp/d; touch /tmp/d/f; id -Z"), loginContext)
	shell, monitor := j.ask("echo $$"), j.ask("echo $PPID")
	root(t, "kill -KILL "+monitor)
	await(t, "[ ! -e /proc/"+shell+" ]")
	j.finish()

	root(t, "ls /.imp-private/imp-job-*/files/d/f")
	await(t, "systemctl start imp-sweep.service && "+noPrivateFolders)
}
