package admin

import (
	"strings"
	"testing"

	"imp/internal/doctor/checklist"
	. "imp/test/testbed"
)

const prolog = "[run.prolog]\nallowed-users = [\"flux\"]\npath = \"/bin/true\"\n"

// setInExec follows a hint of the form "set KEY = VALUE and KEY = VALUE".
func setInExec(hint string) string {
	return strings.Join(firstGroups(`([-a-z]+ = (?:\[[^]]*\]|\w+))`, hint), "\n") + "\n"
}

func TestDoctorNamesWhatAReplacementDropped(t *testing.T) {
	shell := WriteFile(t, TempDir(t)+"/flux-shell", "#!/bin/sh\necho ran\n", 0o755)
	site := strings.Replace(strings.TrimPrefix(healthy, auditTable), Shell, shell, 1)
	WriteFile(t, firstFile, site, 0o644)
	WriteFile(t, "/etc/pam.d/flux", read(t, Prefix+"/share/imp/flux.pam"), 0o644)
	const withPAM = auditTable + "[exec]\npam-support = true\n"

	Configure(t, withPAM)
	found := doctor(t, Root)
	found.require(t, 2, 1)
	found.find(t, "exec", checklist.Fault, `set allowed-shells = ["`+shell+`"]`)
	dropped := found.find(t, "config", checklist.Warning, `drops allowed-shells = ["`+shell+`"] and allowed-users = ["flux"]`)
	Configure(t, withPAM+setInExec(dropped.Hint))
	doctor(t, Root).require(t, 0, 0)
	launch(t, Owner, shell, Guest.Sign(t, "{}")).OK(t)

	Configure(t, healthy+"allowed-environment = [\"*\"]\n") // another shell, and a change that was meant
	found = doctor(t, Root)
	found.require(t, 0, 1)
	found.find(t, "config", checklist.Warning, `and so drops allowed-shells = ["`+shell+`"]; hint: in `+ConfigFile+`, under [exec], set allowed-shells = ["`+shell+`", "`+Shell+`"]`)
}

func TestDoctorNamesWhatOtherTablesDropped(t *testing.T) {
	for says, c := range map[string]struct{ earlier, later string }{
		"max-ttl = 60":                      {"[sign]\nmax-ttl = 60", "[sign]\ndefault-type = \"munge\""},
		`munge.socket-path = "/run/theirs"`: {"[sign.munge]\nsocket-path = \"/run/theirs\"", "[sign]\nmax-ttl = 60"},
		`allowed-environment = ["FLUX_*"]`:  {prolog + "allowed-environment = [\"FLUX_*\"]", prolog},
	} {
		WriteFile(t, firstFile, c.earlier, 0o644)
		Configure(t, healthy+c.later)
		found := doctor(t, Root)
		found.require(t, 0, 1)
		found.find(t, "config", checklist.Warning, "drops "+says+"; hint: ")
	}
}

func TestDoctorSaysWhetherTheCIMPCanStillLaunch(t *testing.T) {
	dir := TempDir(t)
	shell, theirs := WriteFile(t, dir+"/flux-shell", "#!/bin/sh\n", 0o755), WriteFile(t, dir+"/flux-imp", "", 0o755)
	WriteFile(t, firstFile, "[exec]\nallowed-users = ['flux']\nallowed-shells = ['"+shell+"']\n", 0o644)
	Configure(t, "")
	sh(t, "chmod u+s "+theirs)
	doctor(t, Root).find(t, "risk", checklist.OK, theirs+" is setuid too")

	sh(t, "chmod u-s "+theirs)
	if said := client(t, Root, "", "doctor", "--json").OK(t); strings.Contains(said, theirs) {
		t.Errorf("doctor still names the C IMP: %s", said)
	}
}

func TestDoctorWarnsOfAWayRoundApproval(t *testing.T) {
	dir := TempDir(t)
	shell, theirs := WriteFile(t, dir+"/flux-shell", "#!/bin/sh\n", 0o755), WriteFile(t, dir+"/flux-imp", "", 0o755)
	key := strings.TrimSpace(client(t, Root, "", "keygen", "glome", dir+"/key").OK(t))
	site, repair := strings.Replace(healthy, Shell, shell, 1)+prolog, strings.Replace(prolog, "prolog", "repair", 1)
	approval := "[run.repair.approval]\npublic-key = \"" + key + "\"\n"

	WriteFile(t, firstFile, repair, 0o644)
	Configure(t, site+approval)
	doctor(t, Root).require(t, 0, 0)
	sh(t, "chmod u+s "+theirs)
	found := doctor(t, Root)
	found.require(t, 0, 1)
	found.find(t, "run.repair", checklist.Warning, theirs+" is setuid, and would run this command without approval; hint: move [run.repair] from "+firstFile)

	WriteFile(t, firstFile, "", 0o644)
	Configure(t, site+repair+approval)
	doctor(t, Root).require(t, 0, 0)
}
