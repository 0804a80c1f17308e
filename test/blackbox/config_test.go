package blackbox

import (
	"os"
	"strings"
	"testing"

	"imp/test/testbed"
)

func TestUntrustedConfigIsRefused(t *testing.T) {
	ours(t)
	for name, c := range map[string]struct{ spoil, mend, phrase string }{
		"file's owner":       {"chown flux " + execFile, "", "insecure file ownership"},
		"file's group":       {"chmod g+w " + execFile, "", "bad file permissions"},
		"file's mode":        {"chmod o+w " + signFile, "", "bad file permissions"},
		"link":               {"ln -s test.toml /etc/flux/imp/conf.d/z.toml; chown -h flux /etc/flux/imp/conf.d/z.toml", "rm /etc/flux/imp/conf.d/z.toml", "insecure file ownership"},
		"fifo":               {"mkfifo /etc/flux/imp/conf.d/z.toml", "rm /etc/flux/imp/conf.d/z.toml", "not a regular file"},
		"folder's owner":     {"chown flux /etc/flux/imp/conf.d", "chown root /etc/flux/imp/conf.d", "conf.d has insecure"},
		"emptied folder":     {"rm " + signFile + "; chmod 777 /etc/flux/security/conf.d", "chmod 755 /etc/flux/security/conf.d", "bad file permissions"},
		"grandparent's mode": {"chmod 777 /etc/flux", "chmod 755 /etc/flux", "/etc/flux has bad file permissions"},
	} {
		t.Run(name, func(t *testing.T) {
			site(t)
			input := request(t)
			run(t, testbed.Root.Command("sh", "-c", c.spoil), "").OK(t)
			defer run(t, testbed.Root.Command("sh", "-c", c.mend), "")
			launch(t, input).Refused(t, "loading config", c.phrase)
		})
	}
}

func TestTrustedConfigVariants(t *testing.T) {
	site(t)
	input := request(t)
	must(t, os.Chmod(execFile, 0o600))
	must(t, os.Chmod("/etc/flux/imp/conf.d", 0o777|os.ModeSticky))
	defer os.Chmod("/etc/flux/imp/conf.d", 0o755)
	launches(t, input)
	launches(t, request(t)) // signing needs only [sign]
}

func TestLaterTablesReplaceEarlierOnes(t *testing.T) {
	ours(t)
	site(t)
	write(t, signFile, signTable+"[exec]\nallowed-users = []\n", 0o644) // only [sign] counts there
	launches(t, request(t))
	testbed.Configure(t, "[exec]\nallowed-users = [\"flux\"]\n")
	launch(t, request(t)).Refused(t, "not in allowed-shells")
}

func TestShippedConfigAloneLetsNobodyLaunch(t *testing.T) {
	ours(t)
	launch(t, request(t)).Refused(t, "not in allowed-users list")
	write(t, testbed.ConfigFile, "", 0o644)
	must(t, os.Remove(testbed.ConfigFile))
	launch(t, request(t)).Refused(t, "No config file")
}

func TestUnknownKeysAndTables(t *testing.T) {
	ours(t)
	site(t, "[future]")
	input := request(t)
	r := launch(t, input)
	equal(t, r.OK(t), "alice\n")
	contains(t, r.Stderr, "warning", "future: unknown table")
	site(t, "pam-suport = true")
	launch(t, input).Refused(t, execFile, "exec.pam-suport: unknown key", `"pam-support"`)
	site(t, "[exec.revokd]")
	launch(t, input).Refused(t, `"revoked"`)
}

func TestCurveIsNamedAsUnsupported(t *testing.T) {
	ours(t)
	site(t)
	input := request(t)
	write(t, signFile, "[sign]\nallowed-types = [\"munge\", \"curve\"]\n", 0o644)
	r := launch(t, input)
	equal(t, r.OK(t), "alice\n")
	contains(t, r.Stderr, "curve is not supported")
	write(t, signFile, "[sign]\nallowed-types = [\"curve\"]\n", 0o644)
	launch(t, input).Refused(t, "curve is not supported")
}

func TestLogLevel(t *testing.T) {
	ours(t)
	site(t)
	write(t, "/etc/flux/imp/conf.d/log.toml", `log-level = "debug"`, 0o644)
	r := run(t, testbed.NewCgroup(t, "imp-shell").Place(shell("true")), confined(t, `"DevicePolicy": "closed"`))
	r.OK(t)
	contains(t, r.Stderr, "debug: job cgroup", "debug: device: closed")
}

func TestOnlyTheTestBuildTakesItsConfigFromTheEnvironment(t *testing.T) {
	ours(t)
	site(t)
	dir := testbed.TempDir(t)
	pattern := "FLUX_IMP_CONFIG_PATTERN=" + write(t, dir+"/mine.toml", strings.ReplaceAll(read(execFile), `"flux"`, `"bob"`), 0o666)
	attempt := func(path string, env ...string) testbed.Result {
		return run(t, withEnv(other.Command(path, "exec", "id", "-un"), env...), request(t))
	}
	attempt(imp, pattern).Refused(t, "not in allowed-users list")

	build := testbed.Root.Command("make", "-s", "-C", testbed.Checkout(), "imptest", "BUILD="+dir)
	build.Env = append(os.Environ(), "MAKEFLAGS=")
	run(t, build, "").OK(t)
	must(t, os.Chmod(dir+"/imptest/flux-imp", 0o755|os.ModeSetuid))
	equal(t, attempt(dir+"/imptest/flux-imp", pattern).OK(t), "alice\n")
	attempt(dir+"/imptest/flux-imp", pattern, "FLUX_TEST_IMP_PATH_PARANOIA=1").Refused(t, "bad file permissions")
}
