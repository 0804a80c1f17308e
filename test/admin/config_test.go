package admin

import (
	"encoding/json"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"imp/internal/config"
	. "imp/test/testbed"
)

const (
	firstFile  = "/etc/flux/imp/conf.d/a.toml"
	secondFile = "/etc/flux/imp/conf.d/b.toml"
	signFile   = "/etc/flux/security/conf.d/sign.toml"
)

type setting struct {
	Key        string          `json:"key"`
	Value      json.RawMessage `json:"value"`
	File       string          `json:"file"`
	ReplacedBy string          `json:"replaced_by"`
}

type view struct {
	V                  int
	Files              []string
	Settings, Replaced []setting
}

func viewConfig(t *testing.T) (v view) {
	t.Helper()
	Must(t, json.Unmarshal([]byte(client(t, Guest, "", "config", "--json").OK(t)), &v))
	return v
}

func TestConfigShowsOriginsAndWhatWasReplaced(t *testing.T) {
	WriteFile(t, firstFile, "[exec]\nallowed-users = [\"bob\"]\npam-support = true\n[run.prolog]\npath = \"/p\"\n", 0o644)
	WriteFile(t, signFile, "[sign]\nmax-ttl = 60\n", 0o644)
	Configure(t, healthy)

	text := regexp.MustCompile(` +`).ReplaceAllString(client(t, Guest, "", "config").OK(t), " ")
	requireAll(t, text,
		"[sign]\nmax-ttl = 60 # "+signFile+"\ndefault-type = \"munge\" # default\n",
		"[exec]\nallowed-users = [\"flux\"] # "+ConfigFile+"\n",
		"\npam-support = false # default\n",
		"[run.prolog]\npath = \"/p\" # "+firstFile+"\n",
		"# Replaced by "+ConfigFile+":\n# exec.allowed-users = [\"bob\"] # "+firstFile+"\n# exec.pam-support = true # "+firstFile+"\n")

	v := viewConfig(t)
	replaced := []setting{{"exec.allowed-users", []byte(`["bob"]`), firstFile, ConfigFile}, {"exec.pam-support", []byte("true"), firstFile, ConfigFile}}
	if v.V != 1 || !slices.Equal(v.Files, []string{firstFile, signFile, ConfigFile}) || !reflect.DeepEqual(v.Replaced, replaced) ||
		!reflect.DeepEqual(v.Settings[1:3], []setting{{"allow-sudo", []byte("false"), "", ""}, {"sign.max-ttl", []byte("60"), signFile, ""}}) {
		t.Errorf("got %+v", v)
	}

	WriteFile(t, firstFile, "", 0o600)
	client(t, Guest, "", "config").Refused(t, firstFile, "as root")
}

const everyKey = `log-level = "debug"
allow-sudo = true
[sign]
max-ttl = 60
default-type = "none"
allowed-types = ["munge", "none"]
munge = {socket-path = "/run/new", previous-socket-paths = ["/run/old"]}
[exec]
allowed-users = ["flux", "Zoë \"\\\t\u001b[2J\u007f\u202e\U000e0001"]
allowed-shells = ["/bin/shell"]
allow-unprivileged-exec = true
pam-support = true
allowed-environment = []
require-claims = ["once"]
revoked = {"a.b" = 2026-12-01T00:00:00.5Z}
private = {dirs = ["/tmp", "/a.b", "/c"], backing = {"/tmp" = "/nvme", "/c" = "/nvme"}, size = {"/a.b" = "50%"}, ipc = true}
[run."a b"]
path = "/etc/repair"
allowed-users = ["bob"]
allowed-environment = ["B*"]
approval = {public-key = "key", key-index = 0, host-id = "id", host-id-type = "type", url-prefix = "prefix", min-code-length = 12, timeout = 9}
[audit]
path = "/var/trail"
sync = true
on-failure = "warn"
`

func TestConfigPrintsAFileThatMeansTheSame(t *testing.T) {
	Configure(t, everyKey)
	printed := client(t, Guest, "", "config").OK(t)
	want, got := config.Default(), config.Default()
	Must(t, want.Merge(config.File{}, []byte(everyKey)))
	Must(t, got.Merge(config.File{}, []byte(printed)))
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v from:\n%s", got, printed)
	}
	if both := printed + client(t, Guest, "", "config", "--json").OK(t); strings.ContainsAny(both, "\x1b\x7f\u202e") {
		t.Errorf("control characters in %q", both)
	}
	var shown []string
	for _, s := range viewConfig(t).Settings {
		shown = append(shown, strings.Replace(s.Key, `"a b"`, "NAME", 1))
	}
	for _, key := range impKeys(t) {
		if !slices.Contains(shown, key.table+key.name) {
			t.Errorf("config does not show %v", key)
		}
	}
}

func TestConfigAsPeopleSaveIt(t *testing.T) {
	script := WriteFile(t, "/etc/flux/system/script", "#!/bin/sh\necho ran\n", 0o755)
	command := func(name string) string {
		return "[run." + name + "]\npath = \"" + script + "\"\nallowed-users = [\"flux\"]\n"
	}
	WriteFile(t, firstFile, command("prolog"), 0o644)
	WriteFile(t, secondFile, command("epilog"), 0o644)
	Configure(t, healthy)
	clean := client(t, Guest, "", "config").OK(t)

	for _, file := range []string{firstFile, secondFile, ConfigFile} {
		WriteFile(t, file, "\ufeff# Jos\xe9's\r\n"+strings.ReplaceAll(read(t, file), "\n", "\r\n"), 0o644)
		WriteFile(t, file+"~", "a backup", 0o666)
	}
	alter(t, "cd /etc/flux/imp/conf.d; ln -s bob@node.7 '.#a.toml'; echo swap > .a.toml.swp", "rm /etc/flux/imp/conf.d/.[#a]*")
	if saved := client(t, Guest, "", "config").OK(t); saved != clean {
		t.Errorf("got\n%s\nwant\n%s", saved, clean)
	}
	doctor(t, Root).require(t, 0, 0)
	launch(t, Owner, Shell, Guest.Sign(t, "", "--", "true")).OK(t)
	for _, name := range []string{"prolog", "epilog"} {
		requireAll(t, Run(t, Owner.Command(Imp, "run", name), "").OK(t), "ran")
	}
}

func TestConfigMistakesReachWhoeverCallsTheIMP(t *testing.T) {
	for text, phrases := range map[string][]string{
		"\xff\xfe[\x00e\x00":                 {"UTF-16", "save it as UTF-8"},
		"[exec]\nallowed-users = [“flux”]":   {": 2: ", "straight ones"},
		"[exec]\nallowed-users = \"flux\"":   {"exec.allowed-users", `allowed-users = ["flux"]`},
		"[exec]\nAllowed-Users = [\"flux\"]": {"exec.Allowed-Users", `"allowed-users"`},
		"[exec]\nallowed_users = [\"flux\"]": {"exec.allowed_users", `"allowed-users"`},
		"[sign]\nmax-ttl = \"2w\"":           {"sign.max-ttl", "max-ttl = 1209600"},
	} {
		Configure(t, text)
		Run(t, Owner.Command(Imp, "version"), "").Refused(t, append(phrases, ConfigFile)...)
		client(t, Guest, "", "config").Refused(t, append(phrases, ConfigFile)...)
	}
}
