package admin

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"imp/internal/doctor/checklist"
	. "imp/test/testbed"
)

const dropIn = "/etc/flux/imp.d/50-site.toml"

// draft has doctor check a file that a user owns, as Ansible's temporary files may be.
func draft(t *testing.T, text string, flags ...string) findings {
	t.Helper()
	file := WriteFile(t, TempDir(t)+"/source", text, 0o666)
	Must(t, os.Chown(file, int(Guest.ID), 0))
	return doctor(t, Root, append([]string{"--config", file}, flags...)...)
}

// shareMounts does what systemd does, and what private folders need.
func shareMounts(t *testing.T) { alter(t, "mount --make-rshared /", "mount --make-rprivate /") }

// siteWithFluxShell has [exec] in the C IMP's file, and returns the shell that it allows.
func siteWithFluxShell(t *testing.T) string {
	shareMounts(t)
	shell := WriteFile(t, TempDir(t)+"/flux-shell", "#!/bin/sh\n", 0o755)
	WriteFile(t, firstFile, strings.Replace(strings.TrimPrefix(healthy, auditTable), Shell, shell, 1), 0o644)
	Configure(t, auditTable)
	return shell
}

func TestADraftIsJudgedWithTheNodesOtherFiles(t *testing.T) {
	shell := siteWithFluxShell(t)
	draft(t, auditTable+"[exec.private]\ndirs = [\"/dev/shm\"]\n").require(t, 0, 0)
	draft(t, auditTable+"[exec.revoked]\n1234 = true\n").require(t, 0, 0)
	draft(t, auditTable+"[exec]\nkill-leftovers = true\n").require(t, 0, 0)
	draft(t, healthy).find(t, "exec", checklist.Fault, "would lose "+shell)
	draft(t, "[exec]\npam-support = false\n").find(t, "exec", checklist.Fault, "exec.allowed-users is empty")
	draft(t, "[run.prolg.approval]\npublic-key = 'k'").find(t, "run.prolg", checklist.Fault, "path is missing")
	draft(t, "[sign]\nmax-ttl = \"2w\"").find(t, "config", checklist.Fault, "/source: sign.max-ttl")
	draft(t, "").find(t, "audit", checklist.Warning, "system log alone")
}

func TestADraftTakesThePlaceThatAsNames(t *testing.T) {
	shell := siteWithFluxShell(t)
	draft(t, "", "--as", dropIn).require(t, 0, 0) // imp.toml stays
	draft(t, healthy, "--as", dropIn).find(t, "exec", checklist.Fault, "in "+dropIn)
	draft(t, healthy, "--as", firstFile).find(t, "exec", checklist.Fault, "would lose "+shell)
	draft(t, healthy, "--as", "/etc/flux/imp/conf.d/0.toml").find(t, "exec", checklist.OK, shell)
	draft(t, "[exec.revoked]\n7 = true", "--as", signFile).find(t, "config", checklist.Fault, "only [sign] counts")

	WriteFile(t, dropIn, "not TOML", 0o666)
	draft(t, "", "--as", dropIn).require(t, 0, 0) // it mends the node
	draft(t, auditTable).find(t, "config", checklist.Fault, dropIn)
	WriteFile(t, dropIn, "[exec.revoked]\n7 = true", 0o644)
	doctor(t, Root, "--config", dropIn).find(t, "config", checklist.OK, "is checked as "+dropIn)
}

func TestADraftIsCheckedAloneWhereThereIsNoConfig(t *testing.T) {
	shareMounts(t)
	Configure(t, "")
	Must(t, os.Remove(ConfigFile))
	draft(t, healthy).require(t, 0, 0)
	draft(t, "[sign]\nmax-ttl = 60").find(t, "munge", checklist.OK, "verified")
	draft(t, "[exec]\nkill-leftovers = true\n[exec.private]\ndirs = ['/dev/shm']\n[run.x]\njournal-only = true").require(t, 0, 0)
	draft(t, "[exec.revoked]\nnosuch = true").find(t, "exec", checklist.Fault, "no user")
	draft(t, "[run.x.approval]\npublic-key = 'k'").find(t, "run.x", checklist.Fault, "approval")
	draft(t, strings.Replace(healthy, Shell, "/bin/sh", 1)).find(t, "risk", checklist.Fault, "/source")
	parseFindings(t, client(t, Guest, healthy, "doctor", "--json", "--config", "-")).find(t, "exec", checklist.OK, "flux")
}

func TestDoctorRefusesADraftThatItCannotPlaceOrRead(t *testing.T) {
	client(t, Guest, "", "doctor", "--config", "/no/such").Refused(t, "no such file")
	client(t, Guest, "", "doctor", "--config", "/dev/zero").Refused(t, "4 MiB")
	client(t, Guest, "", "doctor", "new.toml").Failed(t, 2, "--config")
	client(t, Guest, "", "doctor", "--as", dropIn).Failed(t, 2, "--config")
	for _, path := range []string{"/etc/flux/imp.d/a.conf", "/etc/flux/imp.d/.a.toml", "/etc/flux/imp.d", "/etc/flux/a.toml"} {
		client(t, Guest, "", "doctor", "--config", "-", "--as", path).Refused(t, "would not read "+path)
	}
}

func TestDoctorWarnsOfOurKeysInTheCIMPsFiles(t *testing.T) {
	Configure(t, healthy)
	for text, says := range map[string]string{
		"[exec.revoked]\n7 = true\n8 = true":                                "may refuse every job because of exec.revoked;",
		strings.TrimPrefix(healthy, auditTable) + "private = {ipc = false}": "ignores exec.private;",
		auditTable: "ignores audit;",
	} {
		WriteFile(t, firstFile, text, 0o644)
		found := doctor(t, Root)
		found.require(t, 0, 1)
		found.find(t, "config", checklist.Warning, says+" hint: move that to a file in /etc/flux/imp.d")
	}
}

func TestDoctorOnGuardsThatALaterFileSetsAnew(t *testing.T) {
	shareMounts(t)
	Configure(t, healthy+"[exec.revoked]\n7 = true\n[exec.private]\ndirs = ['/dev/shm']")
	found := doctor(t, Root)
	found.require(t, 0, 0)
	found.find(t, "revoked", checklist.OK, "7 is barred")
	draft(t, fmt.Sprintf("exec.revoked.%d = true", Guest.ID), "--as", dropIn).find(t, "revoked", checklist.OK, "that uid is alice's")
	draft(t, "exec.revoked.62999 = true", "--as", dropIn).find(t, "revoked", checklist.OK, "no account here has that uid")
	draft(t, "exec.revoked.7 = false\nexec.private.dirs = []", "--as", dropIn).require(t, 0, 0)
	draft(t, "exec.revoked.7 = 2020-01-01T00:00:00Z", "--as", dropIn).find(t, "config", checklist.Warning, "refuses fewer jobs")
	draft(t, "exec.private.dirs = ['/run/tmp']", "--as", dropIn).find(t, "config", checklist.Warning, `drops ["/dev/shm"]`)
}
