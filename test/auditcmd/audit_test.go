package auditcmd

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"imp/internal/safetext"
	"imp/test/testbed"
)

var alice, bob = testbed.Guest, testbed.Other

func TestOutcomesAndFilters(t *testing.T) {
	configure(t, "")
	expect(t, list(t))
	hold(t, alice.Sign(t, "x"), "a")
	launch(t, alice.Sign(t, "x"), "b", "exit 0").OK(t)
	launch(t, bob.Sign(t, "x"), "c", "exit 3")
	launch(t, alice.Sign(t, "x"), "d", "kill -9 $$")
	launch(t, "not.a.J", "e", "exit 0")
	testbed.Run(t, bob.Command(testbed.Imp, "run", "prolog"), "").OK(t)

	all := list(t)
	expect(t, all, "a unfinished", "b ok", "c failed", "d killed", "e refused", "prolog ok")
	expect(t, list(t, "--user", "bob"), "c failed")
	expect(t, list(t, "--user", "61003,root"), "c failed", "prolog ok")
	expect(t, list(t, "--owner", "bob"), "prolog ok")
	expect(t, list(t, "--outcome", "failed,killed", "--outcome", "refused"), "c failed", "d killed", "e refused")
	expect(t, list(t, "--user", "alice", "--outcome", "ok"), "b ok")
	expect(t, list(t, "--since", all[1].Time.Format(time.RFC3339Nano), "--until", all[3].Time.Format(time.RFC3339Nano)), "b ok", "c failed")
	expect(t, list(t, "--since", "1d", "--outcome", "unfinished"), "a unfinished")
	expect(t, list(t, "--until", "1d"))
	twice := auditAs(t, testbed.Root, "--json", "--until", "1d", "--until", "now")
	if len(parse(t, twice.OK(t))) != len(all) || !strings.Contains(twice.Stderr, "--until is repeated") {
		t.Errorf("a repeated time: %+v", twice)
	}

	table := strings.Split(auditAs(t, testbed.Root).OK(t), "\n")
	for i, pattern := range []string{
		`^TIME +ID +OWNER +USER +OUTCOME +RUNTIME +FLAGS +COMMAND$`,
		all[0].ID[:8] + ` +flux +alice +unfinished +\S+s +- +exec /bin/sh .* # running, pid \d+$`,
		` alice +ok +\d+\.\d{3}s +- +exec /bin/sh -c "exit 0" b$`,
		` bob +failed:3 `,
		` alice +killed:9 `,
		` flux +- +refused .* e # ` + regexp.QuoteMeta(all[4].Reason) + `$`,
		` bob +root +ok .* run prolog$`,
	} {
		if !regexp.MustCompile(pattern).MatchString(table[i]) {
			t.Errorf("%q does not match %s", table[i], pattern)
		}
	}
}

func TestReplays(t *testing.T) {
	configure(t, "[sign]\nmax-ttl = 600\ndefault-type = 'munge'\nallowed-types = ['munge', 'none']")
	j, once := alice.Sign(t, "x"), alice.Sign(t, "x", "--once")
	launch(t, j, "first", "").OK(t)
	launch(t, j+`\n`, "respelled", "").OK(t)
	launch(t, alice.Sign(t, "x"), "resubmitted", "").OK(t)
	launch(t, once, "once", "").OK(t)
	launch(t, once, "twice", "")
	none := testbed.Owner.Sign(t, "x", "--mechanism", "none")
	launch(t, none, "none", "").OK(t)
	launch(t, none, "none", "").OK(t)
	retried := alice.Sign(t, "x")
	testbed.Run(t, testbed.Owner.Command(testbed.Imp, "exec", "/absent", "unstarted"), testbed.Input(retried))
	launch(t, retried, "retried", "").OK(t)

	rows := list(t)
	expect(t, rows, "first ok replay:2", "respelled ok replay:2", "resubmitted ok", "once ok", "twice refused",
		"none ok", "none ok", "unstarted refused", "retried ok")
	if len(rows[7].Records) != 2 {
		t.Errorf("the launch of a missing shell was meant to be a start and a refusal: %+v", rows[7].Records)
	}
	expect(t, list(t, "--replayed"), "first ok replay:2", "respelled ok replay:2")
	// The run that a filter hides still counts.
	expect(t, list(t, "--replayed", "--since", rows[1].Time.Format(time.RFC3339Nano)), "respelled ok replay:2")
}

func TestRotatedFilesAndATornLine(t *testing.T) {
	configure(t, "")
	j := alice.Sign(t, "x")
	release := hold(t, j, "long")
	oldest := rotate(t, ".2")
	testbed.Must(t, exec.Command("gzip", oldest).Run())
	launch(t, bob.Sign(t, "x"), "middle", "").OK(t)
	rotate(t, ".1")
	release()
	launch(t, j, "again", "").OK(t)
	want := []string{"long ok replay:2", "middle ok", "again ok replay:2"}
	expect(t, list(t), want...)

	testbed.Must(t, os.Remove(oldest+".gz"))
	want[0], want[1] = want[1], want[0] // now known by its end alone
	expect(t, list(t), want...)

	trail := readTrail(t)
	testbed.Must(t, os.WriteFile(testbed.AuditFile, []byte(trail+trail[:50]), 0))
	launch(t, bob.Sign(t, "x"), "after", "").OK(t)
	r := auditAs(t, testbed.Root, "--json")
	expect(t, parse(t, r.OK(t)), append(want, "after ok")...)
	if r.Stderr != "imp-client: warning: "+testbed.AuditFile+":4: torn or malformed record\n" {
		t.Errorf("stderr: %q", r.Stderr)
	}
}

func TestEveryWayToRotate(t *testing.T) {
	folder := filepath.Dir(testbed.AuditFile)
	t.Cleanup(func() { testbed.Sh(t, "rm -rf /etc/logrotate.d/test /var/log/archive "+folder+"/*") })
	for settings, elsewhere := range map[string]string{
		"extension .jsonl": "", "extension .jsonl\ndateext\ncompress": "", "compress\ncompresscmd /usr/bin/zstd\ncompressext .zst": "",
		"olddir old\ncreateolddir": folder + "/old", "olddir /var/log/archive\ncreateolddir\nextension .jsonl": "/var/log/archive",
	} {
		testbed.Sh(t, "rm -rf "+folder+"/*")
		configure(t, "")
		launch(t, alice.Sign(t, "x"), "old", "").OK(t)
		conf := testbed.WriteFile(t, "/etc/logrotate.d/test", testbed.AuditFile+" {\nrotate 9\n"+settings+"\n}\n", 0o644)
		testbed.Sh(t, "/usr/sbin/logrotate --force --state "+testbed.TempDir(t)+"/state "+conf)
		launch(t, alice.Sign(t, "x"), "new", "").OK(t)
		var flags []string
		if elsewhere != "" {
			flags = []string{"--file", testbed.AuditFile, "--file", elsewhere + "/audit.jsonl"}
			if r := auditAs(t, testbed.Root); !strings.HasSuffix(r.Stderr, "are not read; hint: add --file "+flags[3]+"\n") {
				t.Errorf("%s: %+v", settings, r)
			}
		}
		expect(t, list(t, flags...), "old ok", "new ok")
	}
}

func TestLocalTimeIsThatOfDate(t *testing.T) {
	file := testbed.WriteFile(t, testbed.TempDir(t)+"/trail", `{"v":1,"event":"start","id":"a","time":"2026-07-01T13:00:00Z"}`, 0o644)
	zones := testbed.TempDir(t)
	testbed.Sh(t, "cp /usr/share/zoneinfo/Asia/Tokyo "+zones+"/Site")
	for _, env := range []string{
		"TZ=CET-1", "TZ=CET-1CEST,M3.5.0,M10.5.0/3", "TZ=<+0545>-5:45", "TZ=UTC+3", "TZ=UTC0", "TZ=", "TZ=:Europe/Berlin",
		"TZ=America/Chicago", "TZ=" + zones + "/Site", "TZ=Site TZDIR=" + zones, "TZ=Europe/Nowhere",
	} {
		run := func(args ...string) testbed.Result {
			return testbed.Run(t, bob.Command("env", append(strings.Fields(env), args...)...), "")
		}
		local := strings.TrimSpace(run("date", "-d", "2026-07-01T13:00:00Z", "+%FT%T").OK(t))
		r := run(testbed.Client, "audit", "--file", file, "--since", local, "--until", local+".5")
		if !strings.Contains(r.OK(t), "\n"+local) || (r.Stderr != "") != strings.Contains(env, "Nowhere") {
			t.Errorf("with %s, date says %s: %+v", env, local, r)
		}
	}
}

func TestFollow(t *testing.T) {
	configure(t, "")
	j := alice.Sign(t, "x")
	release := hold(t, j, "early")
	lines := follow(t, "--json", "--verify", "--user", "alice")
	next := func(want string) {
		t.Helper()
		lines.Scan()
		expect(t, parse(t, lines.Text()), want)
	}
	next("early unfinished good")
	launch(t, bob.Sign(t, "x"), "filtered", "").OK(t)
	rotate(t, ".1")
	release()
	next("early ok good")
	launch(t, j, "again", "exit 1")
	next("again unfinished replay:2 good")
	next("again failed replay:2 good")
}

func TestFollowWaitsForTheFirstLaunch(t *testing.T) {
	configure(t, "")
	lines := follow(t, "--json", "--outcome", "ok")
	launch(t, alice.Sign(t, "x"), "first", "").OK(t)
	lines.Scan()
	expect(t, parse(t, lines.Text()), "first ok")
}

func TestVerifyIgnoresAge(t *testing.T) {
	configure(t, "[sign]\nmax-ttl = 1\ndefault-type = 'munge'\nallowed-types = ['munge']")
	j := alice.Sign(t, "x")
	testbed.Eventually(t, "J is too old", func() bool {
		return strings.Contains(testbed.Run(t, alice.Command(testbed.Client, "verify"), j).Stderr, "max-ttl")
	})
	launch(t, j, "old", "").Refused(t, "max-ttl")
	testbed.Run(t, bob.Command(testbed.Imp, "run", "prolog"), "").OK(t)
	expect(t, list(t, "--verify"), "old refused good", "prolog ok unsigned")
}

func TestVerifyCatchesEditedRecords(t *testing.T) {
	configure(t, "")
	launch(t, alice.Sign(t, "x"), "a", "").OK(t)
	trail, start := readTrail(t), list(t)[0].Records[0]
	launch(t, bob.Sign(t, "y"), "b", "").OK(t)
	expect(t, list(t, "--verify"), "a ok good", "b ok good")
	other, intact := list(t)[1].Records[0], strings.TrimPrefix(readTrail(t), trail)
	signed := func(at time.Time) string { return `"signed":"` + at.Format(time.RFC3339) }
	for _, edit := range []struct {
		old, new string
		records  int
		fault    string
	}{
		{`"user":61002`, `"user":61003`, 2, "uid mismatch"},
		{`"user":61002`, `"user":61003`, 1, "disagree"},
		{`"user":61002,`, ``, 2, "lacks"},
		{start.Digest, other.Digest, 2, "hash mismatch"},
		{start.Digest, "00", 2, "64 hex digits"},
		{start.Credential, other.Credential, 2, "hash mismatch"},
		{start.Credential, start.Credential + `\n`, 2, "not spelled"},
		{start.Credential, "", 2, "lacks"},
		{signed(start.Signed), signed(start.Signed.Add(-time.Hour)), 2, "was signed at"},
	} {
		file := testbed.WriteFile(t, testbed.TempDir(t)+"/copy", strings.Replace(trail, edit.old, edit.new, edit.records)+intact, 0o644)
		r := auditAs(t, bob, "--file", file, "--verify", "--json")
		rows := parse(t, r.Stdout)
		if len(rows) != 2 || rows[0].Verdict != "bad" || !strings.Contains(rows[0].Fault, edit.fault) || rows[1].Verdict != "good" ||
			r.Status.ExitStatus() != 1 || r.Stderr != "imp-client: verification failed for 1 of the launches listed\n" {
			t.Errorf("%q to %q: want the fault %q, got %+v", edit.old, edit.new, edit.fault, r)
		}
	}
}

func TestVerifyAfterAChangeOfKey(t *testing.T) {
	configure(t, "")
	launch(t, alice.Sign(t, "x"), "a", "").OK(t)
	file := testbed.WriteFile(t, testbed.TempDir(t)+"/copy", readTrail(t), 0o644)
	current := testbed.NewMunged(t)
	sign := "[sign]\nmax-ttl = 600\ndefault-type = 'munge'\nallowed-types = ['munge']\n[sign.munge]\nsocket-path = '" + current.Socket + "'\n"

	configure(t, sign)
	expect(t, parse(t, auditAs(t, bob, "--file", file, "--verify", "--json").Stdout), "a ok bad")
	configure(t, sign+"previous-socket-paths = ['"+testbed.Munge.Socket+"']")
	expect(t, list(t, "--file", file, "--verify"), "a ok good")

	current.Stop()
	auditAs(t, bob, "--file", file, "--verify").Refused(t, "munged is unavailable")
	expect(t, list(t, "--file", file), "a ok")
}

func TestTextFromUsersStaysText(t *testing.T) {
	configure(t, "")
	const name = "\x1b[2J\n2026 forged row\u009b\u202e"
	launch(t, alice.Sign(t, "x"), name, "").OK(t)
	expect(t, list(t), name+" ok")
	for flag, lines := range map[string]int{"--json": 1, "--json=false": 2} {
		out := auditAs(t, testbed.Root, flag).OK(t)
		if flat := strings.Replace(out, "\n", "", lines); safetext.Line(flat) != flat {
			t.Errorf("%s: %q", flag, out)
		}
	}
}

func TestWhoMayRead(t *testing.T) {
	configure(t, "")
	folder := filepath.Dir(testbed.AuditFile)
	testbed.Must(t, os.Chown(folder, 0, int(alice.ID)))
	t.Cleanup(func() { os.Chown(folder, 0, 0) })
	launch(t, bob.Sign(t, "x"), "b", "").OK(t)
	expect(t, parse(t, auditAs(t, alice, "--json", "--verify").OK(t)), "b ok good")
	auditAs(t, bob).Refused(t, "permission denied", "hint: root and the group")
}

func TestAListingSaysWhenItNeedsAFile(t *testing.T) {
	configure(t, "")
	launch(t, bob.Sign(t, "x"), "b", "").OK(t)
	const says = "only this node's trail was read"
	if r := auditAs(t, testbed.Root, "--host", "n[1-2]"); r.OK(t) != "" || !strings.Contains(r.Stderr, says) {
		t.Errorf("%+v", r)
	}
	if r := auditAs(t, testbed.Root, "--host", "n[1-2]", "--file", testbed.AuditFile); r.Stderr != "" {
		t.Errorf("%+v", r)
	}
	testbed.WriteFile(t, testbed.ConfigFile, "[exec", 0o644)
	auditAs(t, testbed.Root).Refused(t, "without --file", "syntax error")
	expect(t, parse(t, auditAs(t, testbed.Root, "--json", "--file", testbed.AuditFile).OK(t)), "b ok")
}

func TestBadInput(t *testing.T) {
	configure(t, "")
	for cause, args := range map[string][]string{
		"no such user":           {"--user", "nobody-here"},
		"not ok, failed":         {"--outcome", "ok,good"},
		"not a time":             {"--since", "last week"},
		"read only once":         {"--file", "-", "--file", "-"},
		"not a Flux job id":      {"--job", "a7827f9d"},
		"goes after --job":       {"--id", "fJziHPm1"},
		"not a hostlist":         {"--host", "n[2-"},
		"not before --until":     {"--since", "1h", "--until", "2h"},
		"goes after --file":      {"audit.jsonl"},
		"not exec or run":        {"--command", "prolog"},
		"not user, job":          {"--sum-by", "day"},
		"not cpu, memory":        {"--sort", "time"},
		"not go with --follow":   {"--follow", "--sum-by", "user"},
		"--save lists nothing":   {"--save", "/absent/x", "--json"},
		"goes with --until":      {"--drop", "/absent/x"},
		"with no other flag":     {"--drop", "/absent/x", "--until", "1w", "--user", "bob"},
		"not the name of a file": {"--save", "-"},
		"PATH is empty":          {"--file", ""},
	} {
		auditAs(t, testbed.Root, args...).Failed(t, 2, cause)
	}
	dir := testbed.TempDir(t)
	testbed.Must(t, exec.Command("mkfifo", dir+"/fifo").Run())
	for file, cause := range map[string]string{
		dir + "/absent":   "no such file",
		dir + "/absent/x": "no such file",
		dir + "/fifo":     "not a regular file",
		dir:               "not a regular file",
		dir + "/":         "not a regular file",
		"/dev/zero":       "not a regular file",
		"/etc/passwd":     "no audit records found",
		testbed.Client:    "no audit records found",
	} {
		auditAs(t, testbed.Root, "--file", file).Refused(t, cause)
	}

	launch(t, alice.Sign(t, "x"), "a", "").OK(t)
	auditAs(t, testbed.Root, "--file", testbed.AuditFile, "--file", dir+"/absent").Refused(t, "absent: no such file")
	auditAs(t, testbed.Root, "--file", testbed.TempDir(t)).Refused(t, "holds no files")
	testbed.Run(t, testbed.Root.Command("sh", "-c", testbed.Client+" audit >/dev/full"), "").Refused(t, "no space left")
	testbed.WriteFile(t, testbed.ConfigFile, "[audit]\npath = \""+dir+"/absent/audit.jsonl\"", 0o644)
	auditAs(t, testbed.Root).Refused(t, "absent: no such file", "hint: the first launch on this node makes that folder")
	testbed.WriteFile(t, testbed.ConfigFile, "", 0o644)
	auditAs(t, testbed.Root).Refused(t, "[audit] path", "hint: name the trail with --file", "journalctl")
	testbed.WriteFile(t, testbed.ConfigFile, "[audit", 0o644)
	auditAs(t, testbed.Root).Refused(t, testbed.ConfigFile)
	expect(t, list(t, "--file", testbed.AuditFile), "a ok")
}
