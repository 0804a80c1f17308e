package blackbox

import (
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"imp/test/testbed"
)

func claiming(t *testing.T, claims string) string {
	return testbed.Input(signByHand(t, guest, header("61002", claims), ""))
}

func TestJWithEveryClaimLaunches(t *testing.T) {
	site(t)
	launches(t, request(t, "--recipient", "flux", "--shell", "/bin/sh", "--ttl", "2h", "--once"))

	ours(t)
	c := lastRecord(t).Claims
	equal(t, fmt.Sprint(*c.Recipient, *c.Shell, time.Until(*c.Expires).Round(time.Hour), len(*c.UUID), *c.Once), "61001/bin/sh2h0m0s 36 true")
}

func TestClaimsAreEnforced(t *testing.T) {
	ours(t)
	site(t)
	launch(t, request(t, "--recipient", "bob")).Refused(t, "claim recipient")
	launch(t, request(t, "--shell", "/bin/cat")).Refused(t, "claim shell")
	run(t, impExec("/bin/echo", "x"), request(t, "--shell", "/bin/echo")).Refused(t, "not in allowed-shells")
	launch(t, signedAt(t, -15*24*time.Hour, "--ttl", "1h")).Refused(t, "max-ttl exceeded")
	for claims, phrase := range map[string]string{
		"recipient|i4295028297|":         "claim recipient", // the owner's uid plus 2^32
		"shell|s|":                       "claim shell",
		"expires|t2020-01-01T00:00:00Z|": "claim expires",
		"expires|t0001-01-01T00:00:00Z|": "claim expires",
		"recipient|s61001|":              "claim recipient has type string",
		"shell|btrue|":                   "claim shell has type boolean",
		"expires|i4000000000|":           "claim expires has type integer",
		"uuid|i1|":                       "claim uuid has type integer",
		"uuid|sx|once|strue|":            "claim once has type string",
		"once|btrue|":                    "claim once needs the claim uuid",
		"uuid|s|once|btrue|":             "claim once needs the claim uuid",
	} {
		launch(t, claiming(t, claims)).Refused(t, phrase)
	}
	client(t, other, claiming(t, "expires|t2020-01-01T00:00:00Z|"), "verify").Refused(t, "claim expires")
}

func TestRequiredClaims(t *testing.T) {
	ours(t)
	site(t, `require-claims = ["recipient", "once"]`)
	launch(t, claiming(t, "")).Refused(t, "claim recipient is missing")
	launch(t, claiming(t, "recipient|i61001|uuid|sx|once|bfalse|")).Refused(t, "claim once is missing")
	launches(t, request(t, "--recipient", "61001", "--once"))
}

func TestOnce(t *testing.T) {
	ours(t)
	site(t)
	input := request(t, "--once")
	run(t, impExec("/bin/echo", "x"), input).Refused(t, "not in allowed-shells")
	run(t, inNamespace("mount -t tmpfs -o ro,mode=750 tmpfs /var/log/imp", shell("echo ran")), input).Refused(t, "audit")
	run(t, impExec("/run/tmp/shell", "x"), input).Failed(t, 127)

	var racers []*job
	for range 20 {
		j := begin(t, shell("echo ran"))
		io.WriteString(j.stdin, input)
		racers = append(racers, j)
	}
	for _, j := range racers {
		j.stdin.Close()
	}
	won := 0
	for _, j := range racers {
		if r := j.result(); r.Stdout == "ran\n" {
			won++
		} else {
			r.Refused(t, "claim once", "already")
		}
	}
	equal(t, won, 1)
}

func TestOnceIsPerSignerAndSurvivesACrash(t *testing.T) {
	ours(t)
	site(t)
	const claims = "uuid|s../../escape|once|btrue|"
	input := claiming(t, claims)
	j := begin(t, byHelper(t, shell(greet+"; exec cat"), input)).greeted()
	signal(t, j.monitor, 9)
	j.wait()
	launch(t, input).Refused(t, "claim once")
	launch(t, claiming(t, claims)).Refused(t, "claim once") // another J with that uuid
	equal(t, launch(t, testbed.Input(signByHand(t, other, header("61003", claims), ""))).OK(t), "bob\n")

	must(t, os.Chmod("/var/lib/imp", 0o777))
	defer os.Chmod("/var/lib/imp", 0o700)
	launch(t, request(t, "--once")).Refused(t, "claim once", "bad file permissions")
}

func TestRevocation(t *testing.T) {
	ours(t)
	site(t)
	stolen, since := signedAt(t, -2*time.Hour), request(t)
	write(t, "/etc/passwd", read("/etc/passwd")+"ally:x:61002:61002::/:/bin/sh\n", 0o644)
	for _, key := range []string{"alice", "61002", "ally"} {
		site(t, "[exec.revoked]", key+" = "+time.Now().Add(-time.Hour).In(time.FixedZone("", -8*3600)).Format(time.RFC3339), "bob = 2999-01-01T00:00:00Z")
		run(t, withEnv(shell("echo ran"), "TZ=XXX+12"), stolen).Refused(t, "alice", "revoked")
		launches(t, since)
	}
}

func TestRevocationInImpTomlKeepsTheSitesExec(t *testing.T) {
	ours(t)
	site(t)
	testbed.Configure(t, "[exec.revoked]\nbob = 2999-01-01T00:00:00Z\n")
	launches(t, request(t))
	launch(t, testbed.Input(other.Sign(t, ""))).Refused(t, "revoked")
	incident := write(t, "/etc/flux/imp/conf.d/z.toml", "[exec.revoked]\nalice = 2999-01-01T00:00:00Z\n", 0o644)
	launch(t, request(t)).Refused(t, "revoked") // one file for each incident
	shown := client(t, testbed.Root, "", "config").OK(t)
	equal(t, regexp.MustCompile(`(?s)allowed-users = \["flux"\] +# `+execFile+`.*\nalice = \S+ +# `+incident+`\nbob = \S+ +# `+testbed.ConfigFile).MatchString(shown), true)

	must(t, os.Remove(incident))
	testbed.Configure(t, read(execFile))
	site(t, "[exec.revoked]", "bob = 2999-01-01T00:00:00Z")
	launch(t, testbed.Input(other.Sign(t, ""))).Refused(t, "revoked") // though imp.toml has a whole [exec]
}

func TestWaitingIMPDoesNotOutliveARevocation(t *testing.T) {
	ours(t)
	site(t)
	input, j := request(t), begin(t, shell("echo ran"))
	j.findMonitor()
	time.Sleep(1500 * time.Millisecond)
	site(t, "[exec.revoked]", "alice = 2999-01-01T00:00:00Z")
	io.WriteString(j.stdin, input)
	j.stdin.Close()
	j.result().Refused(t, "revoked")
}

func TestRequestThatExpiresWhileItIsHeldUp(t *testing.T) {
	mostlyWaits(t)
	ours(t)
	withPAM(t, "session required pam_exec.so type=open_session /bin/sleep 3.1")
	launch(t, request(t, "--ttl", "2s")).Refused(t, "claim expires")
	write(t, signFile, "[sign]\nmax-ttl = 2\n", 0o644)
	launch(t, request(t)).Refused(t, "max-ttl exceeded")
}

func TestAllowedEnvironment(t *testing.T) {
	ours(t)
	site(t, `allowed-environment = ["FLUX_*", "LANG"]`)
	got := run(t, withEnv(impExec(probe, "echo"), "FLUX_URI=x", "BASH_ENV=no", "LANG=C", "LANGUAGE=no"), request(t)).OK(t)
	contains(t, strings.ReplaceAll(got, "\x00", " "), "\nFLUX_URI=x LANG=C FLUX_IMP_REQUEST_FD=")
}
