package config

import (
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"imp/internal/envelope"
)

const everyKey = `log-level = "debug"
allow-sudo = true
[sign]
max-ttl = 60
default-type = "none"
allowed-types = ["munge", "none"]
[sign.munge]
socket-path = "/run/new"
previous-socket-paths = ["/run/old"]
[exec]
allowed-users = ["flux"]
allowed-shells = ["/bin/shell"]
allow-unprivileged-exec = true
pam-support = true
raise-exceptions = false
kill-leftovers = true
allowed-environment = ["A*"]
require-claims = ["once"]
[exec.revoked]
"a.b" = 2026-12-01T00:00:00Z
7 = true
8 = false
[run.repair]
path = "/etc/repair"
allowed-users = ["bob"]
allowed-environment = ["B*"]
[run.repair.approval]
public-key = "key"
key-index = 0
host-id = "id"
host-id-type = "type"
url-prefix = "prefix"
min-code-length = 12
timeout = 9
[audit]
path = "/var/trail"
sync = true
on-failure = "warn"
[exec.private]
dirs = ["/tmp/", "/dev/shm"]
backing = { "/tmp/" = "/nvme/imp/" }
size = { "/dev/shm" = "50%" }
ipc = true
`

// load reads files, by their paths under a folder that stands for /etc/flux.
// Package trust has the tests of ownership.
func load(t *testing.T, files map[string]string) (*Config, error) {
	t.Helper()
	t.Chdir(t.TempDir())
	for name, text := range files {
		if err := os.MkdirAll(filepath.Dir(name), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(name, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	filepath.WalkDir(".", func(path string, _ fs.DirEntry, _ error) error { // or Read would wait for more
		return os.Chtimes(path, time.Time{}, time.Now().Add(-time.Minute))
	})
	source := installed()
	source.unchecked = true
	for i, p := range source.Patterns {
		source.Patterns[i].Path = strings.TrimPrefix(p.Path, Root+"/")
	}
	return source.Load()
}

func mustLoad(t *testing.T, files map[string]string) *Config {
	t.Helper()
	c, err := load(t, files)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestEveryKey(t *testing.T) {
	got := mustLoad(t, map[string]string{"imp.toml": everyKey})
	got.Origins = nil
	want := &Config{
		LogLevel: "debug", AllowSudo: true,
		Sign: Sign{60, "none", []string{"munge", "none"}, "/run/new", []string{"/run/old"}},
		Exec: Exec{[]string{"flux"}, []string{"/bin/shell"}, true, true, false, true, []string{"A*"}, []string{"once"},
			map[string]Revocation{"a.b": {Before: time.Date(2026, 12, 1, 0, 0, 0, 0, time.UTC)}, "7": {Always: true}, "8": {}},
			Private{[]string{"/tmp", "/dev/shm"}, map[string]string{"/tmp": "/nvme/imp"}, map[string]string{"/dev/shm": "50%"}, true}},
		Run: map[string]Run{"repair": {"/etc/repair", []string{"bob"}, []string{"B*"},
			&Approval{"key", new(0), "id", "type", "prefix", 12, 9 * time.Second}, false}},
		Audit: Audit{"/var/trail", true, true},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestShippedFileSetsOnlyTheAuditFile(t *testing.T) {
	shipped, err := os.ReadFile("../../etc/imp.toml")
	if err != nil {
		t.Fatal(err)
	}
	c := mustLoad(t, map[string]string{"imp.toml": string(shipped)})
	if len(c.Origins) != 1 || c.Audit.Path == "" || c.Warnings != nil {
		t.Errorf("got %+v", c)
	}
	if c.Sign.MaxTTL != 1209600 || !slices.Equal(c.Sign.AllowedTypes, []string{"munge"}) || c.Exec.AllowedUsers != nil {
		t.Errorf("the defaults are %+v", c)
	}
}

func TestFilesApplyInTheOrderOfTheirFolders(t *testing.T) {
	const text = "[sign]\nmax-ttl = 5\n"
	order := []string{"imp/conf.d/a.toml", "imp/conf.d/b.toml", "security/conf.d/a.toml", "imp.toml", "imp.d/10.toml", "imp.d/9.toml"}
	files := map[string]string{}
	for _, name := range order {
		files[name] = text
	}
	if got := mustLoad(t, files).Origins["sign"]; !slices.Equal(got, order) {
		t.Errorf("the order is %v", got)
	}
}

func TestOnlySignCountsInFluxSecuritysFiles(t *testing.T) {
	got := mustLoad(t, map[string]string{"security/conf.d/s.toml": "allow-sudo = true\nstray = 1\n[audit]\npath = '/a'\n"})
	if !reflect.DeepEqual(got, Default()) {
		t.Errorf("got %+v", got)
	}
}

func TestEditorsFilesArePassedOver(t *testing.T) {
	files := map[string]string{"imp/conf.d/a.toml": everyKey}
	want := mustLoad(t, files)
	for _, name := range []string{"a.toml~", ".a.toml.swp", "#a.toml#", ".#a.toml", "._a.toml", "a.toml.bak", "a.toml.rpmnew", "a.toml.dpkg-old"} {
		files["imp/conf.d/"+name] = "not TOML"
	}
	files["imp.toml~"] = "not TOML"
	if got := mustLoad(t, files); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
}

func TestFaults(t *testing.T) {
	for text, want := range map[string]string{
		"[sign]\nmax-ttl = \"2w\"":                          "sign.max-ttl: must be a whole number of seconds, as in max-ttl = 1209600",
		"[sign]\nmax-ttl = -1":                              "sign.max-ttl: must be from 1",
		"[sign]\nallowed-types = []":                        "sign.allowed-types: is empty",
		"[sign]\nallowed-types = [\"curve\"]":               "curve is not supported",
		"[sign]\nallowed-types = [\"munge\", \"rot13\"]":    "rot13 unknown",
		"[sign]\ndefault-type = \"curve\"":                  "sign.default-type: mechanism=curve",
		"[sign.munge]\nsocket-path = \"socket\"":            "absolute",
		"[sign.munge]\nprevious-socket-paths = [\"\"]":      "absolute",
		"[audit]\npath = \"trail\"":                         "absolute",
		"[exec]\nrequire-claims = [\"ttl\"]":                `unknown claim "ttl"`,
		"[exec.revokd]\nbob = 2026-12-01T00:00:00Z":         `did you mean "revoked"`,
		"[run.x.aproval]\npublic-key = \"k\"":               `did you mean "approval"`,
		"[run.x.approval]\nmin-code-length = 9":             "from 10 to 44",
		"[run.x.approval]\nkey-index = 128":                 "from 0 to 127",
		"[exec.revoked]\n7 = \"true\"":                      "or true, without quotes",
		"[exec.revoked]\n7 = 1":                             "must be a time",
		"[exec.revoked]\na.b = true":                        "a dot needs quotes",
		"[run.x.approval]\npublic-key = \"k\"":              "no file defines [run.x]",
		"[run]\npath = \"/x\"":                              "run.path: must be a table",
		"allowed-users = [\"flux\"]":                        "allowed-users: unknown key",
		"[audit]\npath = \"/a\"\nlog-level = \"debug\"":     "audit.log-level: unknown key",
		"[exec]\nallowed-shells = \"/usr/bin/flux-shell\"":  `allowed-shells = ["/usr/bin/flux-shell"]`,
		"[exec]\nallowed_shells = [\"/usr/bin/fluxshell\"]": `did you mean "allowed-shells"`,
	} {
		if _, err := load(t, map[string]string{"imp.toml": text}); err == nil || !strings.Contains(err.Error(), "imp.toml: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
	if _, err := load(t, map[string]string{"security/conf.d/s.toml": "[Sign]\nmax-ttl = 5"}); err == nil || !strings.Contains(err.Error(), `did you mean "sign"`) {
		t.Errorf("[Sign] in flux-security's file: got %v", err)
	}
	if _, err := load(t, nil); err == nil || !strings.Contains(err.Error(), "No config file(s) found") {
		t.Errorf("no file: got %v", err)
	}
}

func TestWarnings(t *testing.T) {
	for text, want := range map[string]string{
		"[sign]\nallowed-types = [\"curve\", \"munge\"]": "curve is not supported",
		"[sign.curve]\nrequire-ca = false":               "sign.curve: unknown table",
		"[ca]\nmax-cert-ttl = 1":                         "ca: unknown table",
		"log-level = \"loud\"":                           "unknown log-level",
	} {
		if c := mustLoad(t, map[string]string{"imp.toml": text}); len(c.Warnings) != 1 || !strings.Contains(c.Warnings[0].Error(), want) || c.LogLevel != "info" {
			t.Errorf("%q: got %q at level %s, want %q", text, c.Warnings, c.LogLevel, want)
		}
	}
}

// FuzzMerge holds that a fault names its file, that what passes is fit for the
// monitor, and that Windows's way of saving it changes nothing.
func FuzzMerge(f *testing.F) {
	for _, seed := range []string{everyKey, "", "run.a.approval.timeout = 1", "exec = {revoked = {1 = 1979-05-27T07:32:00-08:00}}", "# \xe9\n[sign]\nmax-ttl = 2w"} {
		f.Add(seed, false)
		f.Add(seed, true)
	}
	f.Fuzz(func(t *testing.T, text string, signOnly bool) {
		file, c := File{"f.toml", signOnly}, Default()
		if err := c.Merge(file, []byte(text)); err != nil {
			if !strings.HasPrefix(err.Error(), "f.toml: ") {
				t.Fatalf("the fault does not name the file: %v", err)
			}
			return
		}
		for _, path := range append([]string{c.Audit.Path, c.Sign.Socket}, c.Sign.PreviousSockets...) {
			if path != "" && path[0] != '/' || strings.Contains(path, "\x00") {
				t.Fatalf("the path %q passed", path)
			}
		}
		if c.Sign.MaxTTL < 1 || len(c.Sign.AllowedTypes) == 0 || envelope.Supported(c.Sign.DefaultType) != nil {
			t.Fatalf("%+v passed", c.Sign)
		}
		for _, run := range c.Run {
			if a := run.Approval; a != nil && (a.MinCodeLength < 10 || a.Timeout <= 0) {
				t.Fatalf("%+v passed", a)
			}
		}
		if signOnly && (c.AllowSudo || len(c.Run) > 0 || !reflect.DeepEqual(c.Exec, Default().Exec) || c.Audit != Audit{}) {
			t.Fatalf("flux-security's file set %+v", c)
		}
		if strings.ContainsAny(text, "\r\ufeff") || strings.Contains(text, `"""`) || strings.Contains(text, "'''") {
			return // in a string of several lines, CRLF is content
		}
		saved := Default()
		if err := saved.Merge(file, []byte("\ufeff"+strings.ReplaceAll(text, "\n", "\r\n"))); err != nil || !reflect.DeepEqual(saved, c) {
			t.Fatalf("with a byte-order mark and CRLF: %v, %+v", err, saved)
		}
	})
}
