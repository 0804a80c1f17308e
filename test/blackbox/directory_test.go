package blackbox

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"imp/test/testbed"
)

const nssDir = "/run/tmp/nss/"

// withDirectory adds the source of testdata/nss.c, which the real ones cannot be made to
// stand in for here: it counts queries. It returns a request of its user's.
func withDirectory(t *testing.T, more ...string) (input string) {
	site(t, more...)
	library := fixture("nss", append(shared, "-Wl,-soname,libnss_test.so.2")...)
	input = testbed.Input(testbed.User{ID: 62001}.Sign(t, ""))
	write(t, nssDir+"log", "", 0o666)
	write(t, "/etc/ld.so.preload", library+"\n", 0o644) // where glibc finds it by its soname
	write(t, "/etc/nsswitch.conf", "passwd: files test\ngroup: files test\n", 0o644)
	return input
}

func TestManyGroupsCostOneQuery(t *testing.T) {
	input := withDirectory(t)
	status := run(t, impExec("/bin/cat", "/proc/self/status"), input).OK(t)
	_, groups, _ := strings.Cut(status, "Groups:")
	groups, _, _ = strings.Cut(groups, "\n")
	equal(t, len(strings.Fields(groups)), 1501)
	equal(t, strings.Count(read(nssDir+"log"), "groups"), 1)
	ours(t)
	equal(t, read(nssDir+"log"), "uid\ngroups\n")
}

func TestOutageIsNotAMissingUser(t *testing.T) {
	ours(t)
	input := withDirectory(t)
	launch(t, testbed.Input(testbed.User{ID: 62999}.Sign(t, ""))).Refused(t, "userid 62999 is invalid", "no such user")
	write(t, nssDir+"down-uid", "", 0o644)
	r := launch(t, input)
	r.Refused(t, "cannot look up userid 62001", "the lookup failed")
	lacks(t, r.Stderr, "no such user")
	launches(t, request(t))
}

func TestRevocationDuringAnOutage(t *testing.T) {
	ours(t)
	const always = " = 2999-01-01T00:00:00Z"
	input := withDirectory(t, "[exec.revoked]", `"dora@site"`+always, "nobody-at-all"+always)
	launch(t, input).Refused(t, "is revoked")
	launches(t, request(t))

	site(t, "[exec.revoked]", `"dora@site"`+always)
	write(t, nssDir+"down-name", "", 0o644)
	launch(t, input).Refused(t, "cannot check the entry dora@site", "the lookup failed")

	for _, key := range []string{"62001", "dora"} { // neither needs a lookup to match
		site(t, "[exec.revoked]", key+always)
		launch(t, input).Refused(t, "is revoked")
	}
	site(t, "[exec.revoked]", "62001"+always)
	launches(t, request(t))
}

func TestCancelWhileALookupHangs(t *testing.T) {
	ours(t)
	for _, query := range []string{"uid", "name", "groups"} {
		for _, sig := range []syscall.Signal{syscall.SIGTERM, syscall.SIGUSR1} {
			t.Run(query+" "+sig.String(), func(t *testing.T) {
				input := withDirectory(t, "[exec.revoked]", "somebody = 2999-01-01T00:00:00Z")
				write(t, nssDir+"hang-"+query, "", 0o644)
				g := testbed.NewCgroup(t, "broker")
				j := begin(t, byHelper(t, g.Place(shell("echo ran")), input))
				eventually(t, "the lookup hangs", func() bool { return strings.Contains(read(nssDir+"log"), query) })
				j.findMonitor()
				must(t, syscall.Kill(map[bool]int{true: j.front, false: j.monitor}[sig == syscall.SIGTERM], sig))
				r := leavesNothing(t, g, j)
				equal(t, r.Status.Signaled() && r.Stdout == "", true)
				contains(t, lastRecord(t).Reason, "cancelled by")
			})
		}
	}
}

// The request arrives, and a signal for the job, while the lookup of the owner is still under way.
func TestSlowLookupLosesNothing(t *testing.T) {
	ours(t)
	input := request(t)
	withDirectory(t)
	write(t, execFile, strings.Replace(read(execFile), `["flux"]`, `["dora"]`, 1), 0o644)
	hang := write(t, nssDir+"hang-uid", "", 0o644)
	j := begin(t, byHelper(t, testbed.User{ID: 62001}.Command(imp, "exec", "/bin/sh", "-c", "echo ran"), input))
	eventually(t, "the lookup hangs", func() bool { return read(nssDir+"log") != "" })
	must(t, syscall.Kill(j.front, syscall.SIGWINCH))
	outlasts(t, j.front)
	must(t, os.Remove(hang))
	equal(t, j.result().OK(t), "ran\n")
}
