package config

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
)

// A sampleKey is a key of the model, with the values that a file may give it.
type sampleKey struct {
	table, name string
	shared      bool // the C IMP knows it
	values      []string
}

var sampleKeys = []sampleKey{
	{"sign", "max-ttl", true, []string{"60", "70"}},
	{"sign", "allowed-types", true, []string{`["munge", "none"]`}},
	{"sign", "munge.previous-socket-paths", false, []string{`["/old"]`, "[]"}},
	{"exec", "allowed-users", true, []string{`["flux"]`, `["bob"]`}},
	{"exec", "allowed-shells", true, []string{`["/a"]`, `["/b"]`}},
	{"exec", "pam-support", true, []string{"true", "false"}},
	{"exec", "allow-unprivileged-exec", true, []string{"true"}},
	{"exec", "kill-leftovers", false, []string{"true", "false"}},
	{"exec", "raise-exceptions", false, []string{"true", "false"}},
	{"exec", "allowed-environment", false, []string{`["A"]`, "[]"}},
	{"exec", "require-claims", false, []string{`["once"]`, "[]"}},
	{"exec", "revoked.alice", false, []string{"true", "false", "2026-01-01T00:00:00Z"}},
	{"exec", "revoked.1234", false, []string{"true", "2026-01-01T00:00:00Z", "2027-01-01T00:00:00Z"}},
	{"exec", "private.dirs", false, []string{`["/tmp"]`, `["/tmp", "/dev/shm"]`, "[]"}},
	{"exec", "private.ipc", false, []string{"true", "false"}},
	{"audit", "path", false, []string{`"/a"`, `"/b"`}},
	{"audit", "sync", false, []string{"true", "false"}},
	{"audit", "on-failure", false, []string{`"warn"`, `"refuse"`}},
	{"run.a", "path", true, []string{`"/a"`, `"/b"`}},
	{"run.a", "allowed-users", true, []string{`["flux"]`}},
	{"run.a", "allowed-environment", true, []string{`["A"]`}},
	{"run.a", "journal-only", false, []string{"true", "false"}},
	{"run.a", "approval.public-key", false, []string{`"one"`, `"two"`}},
	{"run.a", "approval.key-index", false, []string{"0", "1"}},
	{"run.b", "path", true, []string{`"/b"`}},
	{"run.b", "approval.public-key", false, []string{`"one"`}},
}

// A sampleFile has a value for each of sampleKeys, or "".
type sampleFile []string

func (f sampleFile) String() (text string) {
	for i, key := range sampleKeys {
		if f[i] != "" {
			text += fmt.Sprintf("%s.%s = %s\n", key.table, key.name, f[i])
		}
	}
	return text
}

// flatten is the manual's rule. It returns one file that means the same as files.
func flatten(files []sampleFile) sampleFile {
	flat := make(sampleFile, len(sampleKeys))
	for _, f := range files {
		replaced := map[string]bool{}
		for i, key := range sampleKeys {
			replaced[key.table] = replaced[key.table] || key.shared && f[i] != ""
		}
		for i, key := range sampleKeys {
			if f[i] != "" || key.shared && replaced[key.table] {
				flat[i] = f[i]
			}
		}
	}
	return flat
}

func merged[T any](t *testing.T, files ...T) *Config {
	t.Helper()
	c := Default()
	for i, f := range files {
		if err := c.Merge(File{Path: fmt.Sprint(i)}, fmt.Append(nil, f)); err != nil {
			t.Fatal(err)
		}
	}
	c.Origins = nil
	return c
}

func TestNoOrderOfFilesLosesAKeyOfOurs(t *testing.T) {
	random := rand.New(rand.NewPCG(26, 1))
	for range 400 {
		files := make([]sampleFile, 1+random.IntN(5))
		for i := range files {
			files[i] = make(sampleFile, len(sampleKeys))
			for k, key := range sampleKeys {
				if random.IntN(5) == 0 {
					files[i][k] = key.values[random.IntN(len(key.values))]
				}
			}
		}
		for range 5 {
			random.Shuffle(len(files), func(i, j int) { files[i], files[j] = files[j], files[i] })
			if got, want := merged(t, files...), merged(t, flatten(files)); !reflect.DeepEqual(got, want) {
				t.Fatalf("%q\ngot  %+v\nwant %+v", files, got, want)
			}
		}
	}
}

func TestTheModelHasEveryOwnKey(t *testing.T) {
	for table, names := range map[string][]string{"exec": OwnExecKeys, "run.a": OwnRunKeys} {
		for _, name := range names {
			isIt := func(k sampleKey) bool {
				return k.table == table && !k.shared && strings.HasPrefix(k.name+".", name+".")
			}
			if !slices.ContainsFunc(sampleKeys, isIt) {
				t.Errorf("sampleKeys lacks %s.%s", table, name)
			}
		}
	}
}

func TestCornersOfTheRule(t *testing.T) {
	for name, c := range map[string]struct{ earlier, later, same string }{
		"an empty [exec] lets nobody launch": {
			"[exec]\nallowed-users = ['flux']\nrevoked.7 = true", "[exec]", "exec.revoked.7 = true"},
		"an empty [audit] keeps the trail": {
			"audit.path = '/a'", "[audit]", "audit.path = '/a'"},
		"[sign] replaces socket-path": {
			"sign.munge.socket-path = '/s'", "sign.max-ttl = 5", "sign.max-ttl = 5"},
		"[sign.munge] alone replaces nothing": {
			"sign.max-ttl = 5", "sign.munge.socket-path = '/s'", "sign.max-ttl = 5\nsign.munge.socket-path = '/s'"},
	} {
		if got, want := merged(t, c.earlier, c.later), merged(t, c.same); !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}

func TestAnEmptyTableStillDisablesACommandThatHasAnApproval(t *testing.T) {
	c := mustLoad(t, map[string]string{"imp/conf.d/a.toml": everyKey, "imp.toml": "[run.repair]"})
	if users := c.Run["repair"].AllowedUsers; users != nil {
		t.Errorf("%v may still run it", users)
	}
}
