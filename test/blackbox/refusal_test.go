package blackbox

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"imp/test/testbed"
)

func b64(s string) string { return base64.StdEncoding.EncodeToString([]byte(s)) }

// header is RFC 38 written by hand, with "|" for NUL.
func header(userid, more string) string {
	return b64(strings.ReplaceAll("version|i1|mechanism|smunge|userid|i"+userid+"|"+more, "|", "\x00"))
}

// credential is what MUNGE's own tool makes of payload.
func credential(t *testing.T, u testbed.User, payload string, flags ...string) string {
	return strings.TrimSpace(run(t, u.Command("munge", flags...), payload).OK(t))
}

func digest(signed string) string {
	sum := sha256.Sum256([]byte(signed))
	return string(sum[:])
}

// signByHand makes J with none of our code.
func signByHand(t *testing.T, u testbed.User, header, payload string, flags ...string) string {
	signed := header + "." + payload
	return signed + "." + credential(t, u, "\x01"+digest(signed), flags...)
}

func TestBadSignaturesAreRefused(t *testing.T) {
	site(t)
	good, payload := header("61002", ""), b64("the secret jobspec")
	signed := good + "." + payload
	launches(t, testbed.Input(signByHand(t, guest, good, payload)))
	launches(t, testbed.Input(signByHand(t, guest, header("61002", "future|d1.500000|"), "")))

	cred := credential(t, guest, "\x01"+digest(signed))
	for name, c := range map[string]struct{ j, phrase string }{
		"another payload":  {good + "." + b64("the secret change") + "." + cred, "hash mismatch"},
		"another header":   {header("61003", "") + "." + payload + "." + cred, "hash mismatch"},
		"long digest":      {signed + "." + credential(t, guest, "\x01"+digest(signed)+"x"), "hash mismatch"},
		"short digest":     {signed + "." + credential(t, guest, "\x01"), "hash mismatch"},
		"hash type":        {signed + "." + credential(t, guest, "\x02"+digest(signed)), "unknown hash type"},
		"empty credential": {signed + "." + credential(t, guest, ""), "unknown hash type"},
		"another signer":   {signByHand(t, owner, good, payload), "uid mismatch"},
		"uid plus 2^32":    {signByHand(t, guest, header("4295028298", ""), payload), "uid mismatch"},
		"uid -1":           {signByHand(t, guest, header("-1", ""), payload), "uid mismatch"},
		"mechanism none":   {owner.Sign(t, "the secret jobspec", "--mechanism", "none"), "mechanism=none not allowed"},
		"for another host": {signByHand(t, guest, good, payload, "--restrict-uid", "bob"), "Unauthorized credential"},
		"cut credential":   {signed + "." + cred[:len(cred)-9] + ":", "munge_decode"},
		"no credential":    {signed + ".", "munge_decode"},
		"line in payload":  {signByHand(t, guest, good, payload[:4]+`\n\n\n\n`+payload[4:]), "payload decode error"},
		"unpadded":         {signByHand(t, guest, good, "eA"), "payload decode error"},
		"version 2":        {signByHand(t, guest, b64("version\x00i2\x00"), payload), "version=2 unknown"},
		"no userid":        {b64("version\x00i1\x00mechanism\x00smunge\x00") + ".." + cred, "userid missing"},
		"one part":         {"the secret jobspec", "header decode error"},
	} {
		t.Run(name, func(t *testing.T) {
			r := launch(t, testbed.Input(c.j))
			r.Refused(t, "signature validation failed", c.phrase)
			lacks(t, r.Stderr+read(testbed.AuditFile), "secret", payload)
		})
	}
}

func TestAmbiguousSignaturesAreRefused(t *testing.T) {
	ours(t)
	site(t)
	good := signByHand(t, guest, header("61002", ""), "")
	for j, phrase := range map[string]string{
		signByHand(t, guest, header("61002", "userid|i0|"), ""):                 "duplicate key",
		signByHand(t, guest, header("+61002", ""), ""):                          "malformed integer",
		strings.Replace(good, "MUNGE:", "MUNGE: ", 1):                           "Invalid credential format",
		signByHand(t, guest, header("61002", ""), "", "--restrict-uid", "root"): "restricted",
		signByHand(t, guest, header("61002", ""), "", "--restrict-gid", "flux"): "restricted",
		good + "trailer": "Invalid credential format",
		good + `\u0000`:  "NUL",
		b64("version\x00i1\x00mechanism\x00scurve\x00userid\x00i1\x00") + "..x": "curve is not supported",
	} {
		launch(t, testbed.Input(j)).Refused(t, "signature validation failed", phrase)
	}
}

func TestPolicyRefusals(t *testing.T) {
	site(t)
	host, err := os.Hostname()
	must(t, err)
	r := run(t, other.Command(imp, "exec", "id", "-un"), request(t))
	equal(t, fmt.Sprint(r.Status.ExitStatus(), r.Stdout), "1")
	contains(t, r.Stderr, "user bob not in allowed-users list")
	for _, path := range []string{"/usr/bin/id", "/bin/../bin/sh", "/bin/sh/", ""} {
		run(t, impExec(path, "-c"), request(t)).Refused(t, "not in allowed-shells")
	}
	launch(t, testbed.Input(testbed.Root.Sign(t, ""))).Refused(t, "switching to user root not supported")
	launch(t, testbed.Input(testbed.User{ID: 61999}.Sign(t, ""))).Refused(t, "userid 61999 is invalid on "+host)
}

func TestGroupMinusOneIsRefused(t *testing.T) {
	ours(t)
	site(t)
	write(t, "/etc/passwd", read("/etc/passwd")+"odd:x:61998:4294967295::/:/bin/sh\n", 0o644)
	launch(t, testbed.Input(testbed.User{ID: 61998}.Sign(t, ""))).Refused(t, "id -1")
}

func TestInvalidJSON(t *testing.T) {
	site(t)
	for _, input := range []string{"", "secret", "{", "{}", "[]", "null", `{"J": 1}`, `{"J": null}`, `{"j": "x"}`,
		request(t) + "x", request(t)[:50], strings.Repeat("[", 100000)} {
		launch(t, input).Refused(t, "invalid json input")
	}
}

func TestMechanismNoneCannotChangeUser(t *testing.T) {
	site(t)
	write(t, signFile, strings.ReplaceAll(signTable, "munge", "none"), 0o644)
	launch(t, request(t)).Refused(t, "userid 61002 != real 61001")
	own := owner.Sign(t, "")
	equal(t, launch(t, testbed.Input(own)).OK(t), "flux\n")
	launch(t, testbed.Input(own+"x")).Refused(t, "signature invalid")
}

// signedAt returns input that the guest signed at another time.
func signedAt(t *testing.T, offset time.Duration, signFlags ...string) (input string) {
	withMungeClock(t, offset, func() { input = request(t, signFlags...) })
	return input
}

func withMungeClock(t *testing.T, offset time.Duration, do func()) {
	restart := func(env ...string) {
		testbed.Munge.Stop()
		testbed.Munge.Env = env
		must(t, testbed.Munge.Start())
	}
	restart("LD_PRELOAD="+clockShim, fmt.Sprint("CLOCK_OFFSET=", int(offset.Seconds())))
	defer restart()
	do()
}

func TestLifetime(t *testing.T) {
	site(t)
	old := signedAt(t, -13*24*time.Hour) // MUNGE calls it expired
	launches(t, old)
	fresh := request(t)
	launches(t, fresh)
	launches(t, fresh) // and this replayed
	launch(t, signedAt(t, -15*24*time.Hour)).Refused(t, "signature validation failed", "max-ttl exceeded")
	early := launch(t, signedAt(t, 24*time.Hour))
	early.Refused(t, "signature validation failed", "Rewound credential")

	ours(t)
	contains(t, early.Stderr, "hint: this host's clock")
	write(t, signFile, "[sign]\nmax-ttl = 9223372036854775807\n", 0o644)
	launches(t, old)
}

func TestForeignAndRetiredKeys(t *testing.T) {
	mostlyWaits(t)
	site(t)
	retired, unrelated := testbed.NewMunged(t), testbed.NewMunged(t)
	input := testbed.Input(signByHand(t, guest, header("61002", ""), "", "--socket", retired.Socket))
	r := launch(t, input)
	r.Refused(t, "signature validation failed", "Invalid credential")

	ours(t)
	contains(t, r.Stderr, "hint: is the MUNGE key the same")
	previous := "[sign.munge]\nprevious-socket-paths = [%q, %q]\n"
	write(t, signFile, fmt.Sprintf(previous, unrelated.Socket, unrelated.Socket), 0o644)
	launch(t, input).Refused(t, "Invalid credential")
	write(t, signFile, fmt.Sprintf(previous, unrelated.Socket, retired.Socket), 0o644)
	launches(t, input)
	launches(t, request(t))
	tampered := strings.Replace(input, "..", ".eA==.", 1)
	launch(t, tampered).Refused(t, "hash mismatch")
	unrelated.Stop()
	launches(t, input)
}

func TestMungedRestartingAndDown(t *testing.T) {
	mostlyWaits(t)
	ours(t)
	site(t)
	munged := testbed.NewMunged(t)
	write(t, signFile, fmt.Sprintf("[sign.munge]\nsocket-path = %q\n", munged.Socket), 0o644)
	testbed.Configure(t, "[sign.munge]\nprevious-socket-paths = []\n") // which leaves socket-path alone
	input := request(t)
	munged.Stop()
	launch(t, input).Refused(t, "munged is unavailable at "+munged.Socket)

	cancelled := begin(t, byHelper(t, shell("echo ran"), input))
	cancelled.findMonitor()
	outlasts(t, cancelled.front)
	signal(t, cancelled.front, syscall.SIGTERM)
	cancelled.diesBy(syscall.SIGTERM)

	j := begin(t, byHelper(t, shell("id -un"), input))
	outlasts(t, j.front)
	must(t, munged.Start())
	equal(t, j.result().OK(t), "alice\n")
}
