package blackbox

import (
	"strings"
	"testing"
	"time"

	"imp/internal/monitor/record"
	"imp/test/testbed"
)

func TestEveryRefusalHasAKind(t *testing.T) {
	ours(t)
	refused := func(want string, r testbed.Result, phrase string) {
		t.Helper()
		contains(t, r.Stderr, phrase)
		equal(t, culprit(lastRecord(t)), want)
	}
	const job, node, oneUser = "job", "node", "one user"
	site(t)
	once := request(t, "--once")
	launches(t, once)
	equal(t, lastRecord(t).Fault, "")
	refused(job, launch(t, once), "already")
	refused(job, launch(t, request(t, "--recipient", "bob")), "claim recipient")
	refused(job, launch(t, request(t, "--shell", "/bin/cat")), "claim shell")
	refused(job, launch(t, claiming(t, "expires|t2020-01-01T00:00:00Z|")), "claim expires")
	refused(job, launch(t, claiming(t, "uuid|i1|")), "claim uuid")
	refused(job, launch(t, signedAt(t, -15*24*time.Hour)), "max-ttl")
	refused(job, launch(t, testbed.Input(testbed.Root.Sign(t, ""))), "user root")
	refused(job, launch(t, testbed.Input("a."+strings.Repeat("AAAA", 17<<20/3)+".c")), "16 MiB")
	refused(job, launch(t, strings.Repeat(" ", 40<<20)), "16 MiB")
	refused(job, launch(t, claiming(t, "userid|i61002|")), "duplicate key")
	refused(job, launch(t, strings.Replace(testbed.Input(guest.Sign(t, "")), "..", ".eA==.", 1)), "hash mismatch")
	refused(job, launch(t, testbed.Input(signByHand(t, guest, header("61002", ""), "", "--restrict-uid=0"))), "restricted")
	refused(job, launch(t, testbed.Input(signByHand(t, guest, header("61002", ""), "", "--restrict-uid=61003"))), "restricted")
	for _, mechanism := range []string{"curve", "none", "other"} {
		refused(job, launch(t, testbed.Input(withMechanism(mechanism))), "mechanism="+mechanism)
	}
	for _, j := range malformedCredentials(t) {
		refused(job, launch(t, testbed.Input(j)), "munge_decode")
	}
	chosen := testbed.Input(guest.Sign(t, `{"attributes": {"system": {"exec": {"job_shell": "/bin/echo"}}}}`))
	refused(job, run(t, impExec("/bin/echo", "x"), chosen), "allowed-shells")

	refused(node, run(t, impExec("/bin/true", "x"), chosen), "allowed-shells")
	refused(node, run(t, impExec("/run/tmp/shell", "x"), request(t)), "No such file")
	refused(oneUser, launch(t, "{"), "invalid json")
	refused(oneUser, launch(t, testbed.Input(signByHand(t, guest, b64("version\x00i2\x00"), ""))), "version=2")
	refused(node, launch(t, testbed.Input(signByHand(t, guest, header("61002", ""), "", "--socket="+testbed.NewMunged(t).Socket))), "Invalid credential")
	refused(node, launch(t, signedAt(t, 24*time.Hour)), "Rewound")
	refused(oneUser, launch(t, testbed.Input(testbed.User{ID: 62999}.Sign(t, ""))), "no such user")
	refused(node, run(t, inNamespace("mount -t tmpfs -o ro tmpfs /var/lib/imp", shell("true")), request(t, "--once")), "claim once")
	write(t, "/run/tmp/shell", "#!/bin/sh\n", 0o644)
	refused(node, run(t, impExec("/run/tmp/shell", "x"), request(t)), "Permission denied")
	asRoot(t, "chgrp flux /run/tmp/shell; chmod 750 /run/tmp/shell")
	refused(oneUser, run(t, impExec("/run/tmp/shell", "x"), request(t)), "Permission denied")
	withPAM(t, "session requisite pam_missing.so")
	refused(node, launch(t, request(t)), "Module is unknown")
	withPAM(t, "session requisite pam_deny.so")
	refused(oneUser, launch(t, request(t)), "PAM")

	site(t, revokeAlice, "62999 = 2999-01-01T00:00:00Z")
	refused(job, launch(t, request(t)), "revoked")
	refused(job, launch(t, testbed.Input(testbed.User{ID: 62999}.Sign(t, ""))), "revoked")
}

func withMechanism(name string) string {
	return b64("version\x00i1\x00mechanism\x00s"+name+"\x00userid\x00i61002\x00") + "..none"
}

// malformedCredentials returns Js that munged rejects before it uses its key.
func malformedCredentials(t *testing.T) (all []string) {
	signed, _, _ := strings.Cut(guest.Sign(t, ""), "MUNGE:")
	// A credential starts with its version, cipher, MAC and compression, and the length of its realm.
	for _, body := range []string{"", "\x03", "\x09\x04\x05\x00\x00", "\x03\x63\x05\x00\x00", "\x03\x04\x63\x00\x00",
		"\x03\x04\x05\x63\x00", "\x03\x04\x05\x00\x63", "\x03\x04\x05\x00\x00short"} {
		all = append(all, signed+"MUNGE:"+b64(body)+":")
	}
	return all
}

func TestGuestWithTooManyProcessesIsTheJobsFault(t *testing.T) {
	ours(t)
	site(t)
	input := request(t)
	for range 201 {
		bystander(t, guest.Command("sleep", "600"))
	}
	contains(t, run(t, after("ulimit -u 200", shell("true")), input).Stderr, "Resource temporarily unavailable", "ulimit -u")
	equal(t, lastRecord(t).Fault, record.JobFault)
}

// withFluxCommand starts the IMP as Flux would, but with a script for the flux command.
// A real Flux cannot be made to hang or to vanish on cue.
func withFluxCommand(t *testing.T, script, namespace, input string) (r testbed.Result, calls string) {
	dir := testbed.TempDir(t)
	log := write(t, dir+"/calls", "", 0o666)
	if script != "" {
		write(t, dir+"/flux", "#!/bin/sh\nPATH=/usr/bin:/bin; echo $2 >> "+log+"\n"+script+"\n", 0o755)
	}
	cmd := impExec("/bin/sh", "42")
	cmd.Env = []string{"PATH=" + dir, "FLUX_KVS_NAMESPACE=" + namespace}
	return run(t, cmd, input), read(log)
}

func TestRefusalIsAsEverIfFluxCannotBeTold(t *testing.T) {
	mostlyWaits(t)
	ours(t)
	site(t, revokeAlice)
	for script, want := range map[string]string{"": "", "echo no broker >&2; exit 1": "raise\n", "sleep 600": "raise\n", "true": "raise\n"} {
		r, calls := withFluxCommand(t, script, "job-42", request(t))
		r.Refused(t, "is revoked")
		equal(t, calls, want)
		equal(t, strings.Contains(r.Stderr, "Flux could not be told to fail the job"), script != "true")
		eventually(t, "the owner has no processes", func() bool { return len(processesOf(owner)) == 0 })
	}
}

func TestLapseThatFluxCannotConfirmIsLeftToFlux(t *testing.T) {
	ours(t)
	site(t)
	r, calls := withFluxCommand(t, "echo no broker >&2; exit 1", "job-42", signedAt(t, -15*24*time.Hour))
	r.Refused(t, "max-ttl exceeded", "could not be compared with Flux's", "no broker")
	equal(t, calls+faults(t), "eventlog\none user")
}

// Each of a job's other nodes can raise an exception while this one asks, and Flux sends a TERM for each.
func TestCancelsDuringAQuestionDoNotBlameTheNode(t *testing.T) {
	ours(t)
	const cancels = "kill $PPID; sleep 0.1; kill $PPID; sleep 0.1; "
	for answer, want := range map[string]string{
		`echo '{"timestamp": '$(date +%s)', "name": "init"}'`: "job",
		"exit 1": "",
	} {
		site(t)
		withFluxCommand(t, cancels+answer, "job-42", signedAt(t, -15*24*time.Hour))
		equal(t, culprit(lastRecord(t)), want)
	}
}

// An exception would keep Flux from draining the node itself.
func TestNoExceptionIsRaisedIfTheDrainFails(t *testing.T) {
	mostlyWaits(t)
	ours(t)
	site(t)
	write(t, execFile, "[exec", 0o644)
	for script, want := range map[string]string{"exit 1": "rank\n", "echo 3; [ $1 = getattr ]": "rank\ndrain\n", "echo 3": "rank\ndrain\nraise\n"} {
		r, calls := withFluxCommand(t, script, "job-42", "")
		r.Refused(t, "loading config")
		equal(t, calls, want)
		equal(t, strings.Contains(r.Stderr, "Flux could not be told to drain this node"), script != "echo 3")
	}
}

func TestFluxIsLeftAloneUnlessItStartedUs(t *testing.T) {
	ours(t)
	site(t, revokeAlice)
	for _, namespace := range []string{"", "job-41"} {
		r, calls := withFluxCommand(t, "true", namespace, request(t))
		r.Refused(t, "is revoked")
		equal(t, calls, "")
	}
	site(t, "raise-exceptions = false")
	r, calls := withFluxCommand(t, "true", "job-42", signedAt(t, -15*24*time.Hour))
	r.Refused(t, "max-ttl exceeded")
	equal(t, calls, "")

	testbed.Configure(t, "[audit")
	r, calls = withFluxCommand(t, "true", "job-42", "")
	r.Refused(t, "loading config")
	equal(t, calls, "")
}
