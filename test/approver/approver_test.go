package approver

import (
	"bytes"
	"encoding/base64"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"imp/internal/glome"
	"imp/test/testbed"
)

const (
	action   = "run=repair,user=alice"
	summary  = "Host:   node7 (hostname)\nAction: " + action + "\n"
	question = "Approve? [y/N] "
)

func TestKeygen(t *testing.T) {
	s := newSite(t)
	key, err := os.ReadFile(s.keyFile)
	check(t, err)
	info, err := os.Stat(s.keyFile)
	check(t, err)
	if len(key) != 32 || info.Mode() != 0o600 || newSite(t).public == s.public {
		t.Errorf("%d bytes, mode %v, public key %x", len(key), info.Mode(), s.public)
	}
	link := filepath.Join(t.TempDir(), "link")
	check(t, os.Symlink(link+".target", link))
	run(t, "", "keygen", "glome", s.keyFile).failsWith(t, 1, "never overwritten")
	run(t, "", "keygen", "glome", link).failsWith(t, 1, "never overwritten")
	run(t, "", "keygen", "glome", link+".absent/key").failsWith(t, 1, "no such file")
	run(t, "", "keygen", "glome").failsWith(t, 2, "FILE required")
	if after, _ := os.ReadFile(s.keyFile); !bytes.Equal(after, key) {
		t.Error("the key was changed")
	}
}

func TestApproveWithYes(t *testing.T) {
	s := newSite(t)
	for name, give := range map[string]func(c string) (arg, stdin string){
		"argument": func(c string) (string, string) { return c, "" },
		"URL":      func(c string) (string, string) { return "https://example.org/v2/" + c, "" },
		"wrapped":  func(c string) (string, string) { return c[:40] + "\n  " + c[40:], "" },
		"stdin":    func(c string) (string, string) { return "-", "Please approve:\n\n" + c[:40] + "\r\n" + c[40:] + "\n" },
	} {
		c := s.challenge(t, action)
		arg, stdin := give(c.String())
		r := run(t, stdin, "approve", "--key", s.keyFile, "--yes", arg)
		if r.status != 0 || r.stderr != summary || len(r.stdout) != glome.CodeLength+1 || c.Check(r.stdout, glome.CodeLength) != nil {
			t.Errorf("%s: %+v", name, r)
		}
	}
}

func TestTheActionStaysText(t *testing.T) {
	s := newSite(t)
	c := s.challenge(t, "a\x1b[2J\nHost: x\u202e\xff\\n")
	const want = `Action: a\x1b[2J\nHost: x\u202e\xff\\n` + "\n"
	if r := run(t, "", "approve", "--key", s.keyFile, "--yes", c.String()); !strings.HasSuffix(r.stderr, want) {
		t.Errorf("%q, want %q", r.stderr, want)
	}
}

func TestApproveNamesTheFault(t *testing.T) {
	s := newSite(t)
	c := s.challenge(t, action).String()
	publicFile := filepath.Join(t.TempDir(), "pub")
	check(t, os.WriteFile(publicFile, []byte("glome-v1 "+base64.URLEncoding.EncodeToString(s.public[:])+"\n"), 0o644))
	for _, f := range []struct{ key, challenge, cause string }{
		{newSite(t).keyFile, c, "wrong key"},
		{s.keyFile, "v1" + c[2:], "v1 challenge"},
		{s.keyFile, strings.TrimSuffix(c, "/"), "cut short"},
		{s.keyFile, c[:20], "cut short"},
		{s.keyFile, strings.Replace(c, "alice", "alicf", 1), "mistyped"},
		{s.keyFile, "hello", "no challenge found"},
		{s.keyFile, "-", "no challenge found"},
		{publicFile, c, "this is a public key"},
		{"/dev/zero", c, "exactly 32 raw bytes"},
		{t.TempDir(), c, "is a directory"},
		{s.keyFile + ".absent", c, "no such file"},
	} {
		run(t, "", "approve", "--yes", "--key", f.key, f.challenge).failsWith(t, 1, f.cause)
	}
	run(t, strings.Repeat("x", 2<<20), "approve", "--key", s.keyFile, "-").failsWith(t, 1, "limit of 1 MiB")
	run(t, "", "approve", c).failsWith(t, 2, "--key required")
	run(t, "", "approve", "--key", s.keyFile).failsWith(t, 2, "CHALLENGE required")
}

func TestKeyFromAPipeOrAnOpenFile(t *testing.T) {
	s := newSite(t)
	key, err := os.ReadFile(s.keyFile)
	check(t, err)
	c := s.challenge(t, action)
	if r := run(t, string(key), "approve", "--yes", "--key", "/dev/stdin", c.String()); c.Check(r.stdout, 0) != nil || r.stderr != summary {
		t.Errorf("pipe: %+v", r)
	}
	check(t, os.Chmod(s.keyFile, 0o644))
	if r := run(t, "", "approve", "--yes", "--key", s.keyFile, c.String()); r.status != 0 || !strings.Contains(r.stderr, "readable by everyone") {
		t.Errorf("mode 0644: %+v", r)
	}
}

func TestWithoutATerminalStdinCannotSayYes(t *testing.T) {
	s := newSite(t)
	r := run(t, "y\n", "approve", "--key", s.keyFile, s.challenge(t, action).String())
	r.stderr = strings.TrimPrefix(r.stderr, summary)
	r.failsWith(t, 1, "no terminal to ask at; hint: --yes")
}

func TestAnswersAtATerminal(t *testing.T) {
	s := newSite(t)
	for keys, approves := range map[string]bool{"y\n": true, " YES\n": true, "n\n": false, "\n": false, "yep\n": false, "\x04": false, "y\x04\x04": false, "\x03": false} {
		c, term := s.challenge(t, action), testbed.NewTerminal(t)
		wait := startAt(t, term, strings.NewReader(c.String()+"\ny\n"), term.Device, "approve", "--key", s.keyFile, "-")
		term.Await(question)
		term.Press(keys)
		r := wait()
		if (r.status == 0) != approves || (r.stdout != "") != approves || (c.Check(r.stdout, 0) == nil) != approves || strings.Count(term.Screen, action) != 1 {
			t.Errorf("%q: %+v after %q", keys, r, term.Screen)
		}
	}
}

func TestOnlyWhatIsTypedAfterTheQuestionCounts(t *testing.T) {
	s, term := newSite(t), testbed.NewTerminal(t)
	term.Press("y\n")
	term.Await("y\r\n")
	// With stderr elsewhere, the terminal must still show what is asked.
	wait := startAt(t, term, term.Device, nil, "approve", "--key", s.keyFile, s.challenge(t, action).String())
	term.Await(action + "\r\n" + question)
	term.Press("n\n")
	if r := wait(); r.status != 1 || r.stdout != "" {
		t.Errorf("%+v", r)
	}
}

func TestPastingAtATerminal(t *testing.T) {
	s, term := newSite(t), testbed.NewTerminal(t)
	c := s.challenge(t, action+",X='$(reboot)'")
	wait := startAt(t, term, term.Device, term.Device, "approve", "--key", s.keyFile, "-")
	term.Await("Paste the challenge")
	term.Press("\x1b[200~" + c.String()[:50] + "\n" + c.String()[50:] + "\x1b[201~\n")
	term.Await("X='$(reboot)'\r\n" + question)
	term.Press("y\n")
	check(t, c.Check(wait().stdout, glome.CodeLength))

	wait = startAt(t, term, term.Device, term.Device, "approve", "--key", s.keyFile, "-")
	term.Press(c.String()[:50] + "\n\n")
	term.Await("cut short")
	if r := wait(); r.status != 1 {
		t.Errorf("%+v", r)
	}
}

func TestKeysAndCodesMatchGoogles(t *testing.T) {
	tool := os.Getenv("PEER_GLOME")
	if tool == "" {
		t.Skip("PEER_GLOME does not name Google's glome tool")
	}
	theirs := site{keyFile: filepath.Join(t.TempDir(), "key")}
	public, err := exec.Command("sh", "-c", `"$0" genkey | tee "$1" | "$0" pubkey`, tool, theirs.keyFile).Output()
	check(t, err)
	theirs.public, err = glome.ParsePublicKey(string(public))
	check(t, err)
	for _, s := range []site{theirs, newSite(t)} {
		c := s.challenge(t, action).String()
		want, err := exec.Command(tool, "login", "--key", s.keyFile, c).Output()
		check(t, err)
		if r := run(t, "", "approve", "--yes", "--key", s.keyFile, c); r.stdout != string(want) {
			t.Errorf("%+v, want %s", r, want)
		}
	}
}

func TestApproveTakesAKeyThatAnEditorSaved(t *testing.T) {
	s := newSite(t)
	key, err := os.ReadFile(s.keyFile)
	check(t, err)
	check(t, os.WriteFile(s.keyFile, append(key, "\r\n"...), 0o600))
	c := s.challenge(t, action)
	check(t, c.Check(run(t, "\ufeff\n"+c.String(), "approve", "--yes", "--key", s.keyFile, "-").stdout, glome.CodeLength))
	run(t, "\xff\xfev\x002\x00/\x00", "approve", "--yes", "--key", s.keyFile, "-").failsWith(t, 1, "UTF-16")
}
