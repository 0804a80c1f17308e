package blackbox

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	"imp/test/testbed"
)

func client(t *testing.T, u testbed.User, stdin string, args ...string) testbed.Result {
	t.Helper()
	return run(t, u.Command(testbed.Client, args...), stdin)
}

func TestClientTakesJInEveryForm(t *testing.T) {
	ours(t)
	site(t)
	const payload = "any\x00bytes\xff\r\n"
	j, job := guest.Sign(t, payload), guest.Sign(t, "", "--", "/usr/bin/id", "-un")
	for _, form := range []string{"%", "%\n", "%\r\n", `{"J":"%"}`, "\ufeff{\"J\": \"%\", \"options\": {}}\r\n"} {
		equal(t, client(t, other, strings.Replace(form, "%", j, 1), "verify").OK(t), payload)
		contains(t, client(t, other, strings.Replace(form, "%", j, 1), "inspect").OK(t), "61002")
		equal(t, client(t, owner, strings.Replace(form, "%", job, 1), "exec").OK(t), "alice\n")
	}
	for _, command := range []string{"verify", "inspect", "exec"} {
		client(t, owner, "", command).Refused(t, "no J was given")
		client(t, owner, "junk", command).Refused(t, "HEADER.PAYLOAD.SIGNATURE")
		client(t, owner, "", command, "/nosuch").Refused(t, "/nosuch")
		client(t, owner, "", command, "/dev/zero").Refused(t, "16 MiB")
		client(t, owner, "", command, "a", "b").Failed(t, 2, "one FILE")
	}
}

func TestInspectDoesNotVerify(t *testing.T) {
	site(t)
	forged := header("0", "note|s\x1b[2J|") + "." + b64("\x1b[31mred") + ".MUNGE:AAAA:"
	client(t, other, forged, "verify").Refused(t, "signature validation failed")
	shown := client(t, other, forged, "inspect").OK(t)
	contains(t, shown, "NOT VERIFIED", "userid     0", `\x1b[31mred`)
	lacks(t, shown, "\x1b")
	var got struct {
		Verified *bool
		Header   struct{ Userid *int }
		Payload  string
	}
	must(t, json.Unmarshal([]byte(client(t, other, forged, "inspect", "--json").OK(t)), &got))
	equal(t, *got.Verified, false)
	equal(t, *got.Header.Userid, 0)
	equal(t, got.Payload, "\x1b[31mred")
}

func TestImpShellRunsOnlyWhatWasSigned(t *testing.T) {
	ours(t)
	site(t)
	sign := withEnv(guest.Command(testbed.Client, "sign", "--", "sh", "-c", `env | sort; umask; ls /proc/$$/fd; cat`), "MINE=a b")
	sign.Dir = "/run/home/alice"
	file := write(t, testbed.TempDir(t)+"/job.J", run(t, sign, "").OK(t), 0o644)
	cmd := withEnv(after("umask 0; exec 7</dev/null", owner.Command(testbed.Client, "exec", file)), "THEIRS=1")
	got := run(t, cmd, "stdin is the job's").OK(t)
	contains(t, got, "MINE=a b\nPATH=/usr/sbin:/usr/bin:/sbin:/bin\nPWD=/run/home/alice\n0022\n0\n1\n2\nstdin is the job's")
	lacks(t, got, "THEIRS", "FLUX")

	job := testbed.Input(guest.Sign(t, "", "--", "/bin/echo", "signed"))
	equal(t, run(t, impExec(testbed.Shell, "sign", "--", "/bin/echo", "chosen"), job).OK(t), "signed\n")
}

func TestImpShellRefusals(t *testing.T) {
	ours(t)
	site(t, "allow-unprivileged-exec = true")
	run(t, guest.Command(testbed.Shell), "").Refused(t, "FLUX_IMP_REQUEST_FD is not set")
	run(t, withEnv(guest.Command(testbed.Shell), "FLUX_IMP_REQUEST_FD=0"), guest.Sign(t, "", "--", "id")).Refused(t, "sealed")
	run(t, impExec(testbed.Shell, "x"), request(t)).Refused(t, "not an RFC 25 jobspec")
	r := run(t, impExec(testbed.Shell, "x"), testbed.Input(guest.Sign(t, "", "--", "secret-command")))
	r.Failed(t, 127, "No such file")
	lacks(t, r.Stderr, "secret")

	// Without setuid the shell is the owner's, and J is not.
	plain := write(t, testbed.TempDir(t)+"/imp", read(installed()), 0o755)
	r = run(t, owner.Command(plain, "exec", testbed.Shell, "x"), testbed.Input(guest.Sign(t, "", "--", "id")))
	equal(t, r.Stdout, "")
	contains(t, r.Stderr, "this shell runs as uid 61001, and J is uid 61002's")

	// It checks the signature itself: here only the monitor can read that none is allowed.
	write(t, signFile, "[sign]\nallowed-types = [\"none\"]\n", 0o600)
	run(t, impExec(testbed.Shell, "x"), testbed.Input(owner.Sign(t, "", "--mechanism", "none", "--", "id"))).
		Refused(t, "imp-shell: signature validation failed")
}

func TestSignRefusesWhatItCannotSignFaithfully(t *testing.T) {
	site(t)
	client(t, guest, "", "sign", "--", "echo", "\xff").Refused(t, "not UTF-8")
	client(t, guest, "", "sign", "--mechanism", "curve").Refused(t, "not supported")
	client(t, guest, "", "sign", "--ttl", "2w").Failed(t, 2, "unit")
	client(t, guest, "", "sign", "--recipient", "nobody-here").Failed(t, 2, "no such user")
}

// PEER_SIGN is a program that signs stdin with flux-security's library, such as its t/src/sign.
func TestJFromFluxSecurity(t *testing.T) {
	if os.Getenv("PEER_SIGN") == "" {
		t.Skip("PEER_SIGN is not set")
	}
	site(t)
	j := strings.TrimSpace(run(t, withEnv(guest.Command(os.Getenv("PEER_SIGN")), "FLUX_IMP_CONFIG_PATTERN="+signFile), "theirs").OK(t))
	launches(t, testbed.Input(j))
	equal(t, client(t, other, j, "verify").OK(t), "theirs")
}
