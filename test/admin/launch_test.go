package admin

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"imp/internal/doctor/checklist"
	. "imp/test/testbed"
)

func trial(t *testing.T) findings {
	t.Helper()
	return doctor(t, Root, "--launch", Guest.Name)
}

func TestDoctorLaunchesATrial(t *testing.T) {
	Configure(t, healthy+`require-claims = ["once", "recipient", "shell", "expires", "uuid"]`)
	found := trial(t)
	found.require(t, 0, 0)
	found.find(t, "launch", checklist.OK, "flux launched "+Shell+" as alice")

	records := strings.Split(strings.TrimSpace(read(t, AuditFile)), "\n")
	if len(records) != 2 {
		t.Fatalf("want a start and an end, got %q", records)
	}
	for _, line := range records {
		requireAll(t, line, `"owner":61001,"user":61002`, `"args":["--help","imp-doctor-trial"]`)
		if strings.Contains(line, `"job"`) {
			t.Errorf("a trial has a job id: %s", line)
		}
	}
	requireAll(t, records[1], `"exit":0`)
	requireAll(t, sh(t, Client+" audit --json"), `"trial":true`)
}

func TestDoctorsTrialRunsThePAMStack(t *testing.T) {
	const good = "auth required pam_permit.so\nsession required pam_permit.so\n"
	WriteFile(t, "/etc/pam.d/other", "auth required pam_deny.so\nsession required pam_deny.so\n", 0o644)
	for name, stack := range map[string]string{
		"a failing module": good + "session required pam_exec.so /bin/false\n",
		"a missing module": good + "session required pam_absent.so\n",
		"no session rule":  "auth required pam_permit.so\n",
		"CRLF":             strings.ReplaceAll(good, "\n", "\r\n"),
		"syntax":           good + "session requierd pam_deny.so\n",
	} {
		t.Run(name, func(t *testing.T) {
			Configure(t, healthy+"pam-support = true")
			WriteFile(t, "/etc/pam.d/flux", stack, 0o644)
			found := trial(t)
			found.require(t, 1, 0)
			found.find(t, "launch", checklist.Fault, "was refused: ")
			found.find(t, "launch", checklist.Fault, "pam_")

			WriteFile(t, "/etc/pam.d/flux", good, 0o644)
			trial(t).require(t, 0, 0)
		})
	}
}

func TestDoctorsTrialReportsEachFailure(t *testing.T) {
	broken := WriteFile(t, TempDir(t)+"/shell", "#!/bin/sh\necho no library >&2\nexit 127\n", 0o755)
	Configure(t, strings.Replace(healthy, Shell, broken, 1))
	trial(t).find(t, "launch", checklist.Fault, broken+" as alice failed: no library")

	Configure(t, healthy+"revoked.alice = 2999-01-01T00:00:00Z")
	trial(t).find(t, "launch", checklist.Fault, "is revoked")

	Configure(t, healthy)
	doctor(t, Root, "--launch", "alise").find(t, "launch", checklist.Fault, "no such user")
	doctor(t, Root, "--launch", "root").find(t, "launch", checklist.Fault, "user root not supported")
	client(t, Owner, "", "doctor", "--launch", "alice").Refused(t, "only root")
	client(t, Root, "", "doctor", "--launch", "").Failed(t, 2, "needs a user")
	client(t, Root, "", "doctor", "--launch", "alice", "--config", ConfigFile).Failed(t, 2, "cannot go with")
	alter(t, "chmod 700 /run/munge", "chmod 755 /run/munge")
	trial(t).find(t, "launch", checklist.Fault, "alice cannot sign")
}

func TestDoctorLooksBackAtRefusals(t *testing.T) {
	foreign := NewMunged(t)
	Configure(t, healthy+"[sign.munge]\nsocket-path = \""+foreign.Socket+"\"")
	withAnotherKey := Guest.Sign(t, "", "--", "true")
	Configure(t, healthy+prolog)
	for range 2 {
		launch(t, Owner, Shell, withAnotherKey).Refused(t, "signature validation failed")
	}
	const says = "(2, the last at "
	found := doctor(t, Root)
	found.require(t, 1, 0)
	refusals := found.find(t, "refusals", checklist.Fault, says)
	requireAll(t, refusals.Detail, "signature validation failed")
	requireAll(t, refusals.Hint, "even if the key is still wrong", "unmunge")
	doctor(t, Guest).find(t, "refusals", checklist.Skipped, "as root")

	Run(t, Owner.Command(Imp, "run", "prolog"), "").OK(t)
	doctor(t, Root).find(t, "refusals", checklist.Fault, says)
	Must(t, os.Rename(AuditFile, AuditFile+".1"))
	t.Cleanup(func() { os.Remove(AuditFile + ".1") })
	doctor(t, Root).find(t, "refusals", checklist.Fault, says)

	found = trial(t)
	found.require(t, 0, 0)
	requireAll(t, found.find(t, "launch", checklist.OK, "the last was: signature validation failed").Hint, "unmunge")
	doctor(t, Root).require(t, 0, 0)
}

func TestDoctorFindsARootCommandThatCannotStart(t *testing.T) {
	dir := TempDir(t)
	path, program := dir+"/prolog", read(t, "/bin/true")
	for name, c := range map[string]struct{ content, doctorSays, launchSays string }{
		"CRLF":            {"#!/bin/sh\r\ntrue\r\n", "has CRLF line ends", `its interpreter is "/bin/sh\r"`},
		"CRLF behind env": {"#!/usr/bin/env sh\r\ntrue\r\n", "has CRLF line ends", "No such file"},
		"no first line":   {"true\n", "exec format error", "must begin with #!"},
		"byte-order mark": {"\ufeff#!/bin/sh\n", "exec format error", "must begin with #!"},
		"empty":           {"", "exec format error", "must begin with #!"},
		"no interpreter":  {"#! /bin/nosh -e\n", `interpreter "/bin/nosh -e"`, `its interpreter is "/bin/nosh"`},
		"a folder":        {"#!/bin\n", "permission denied", `its interpreter is "/bin"`},
		"none behind env": {"#!/usr/bin/env nosh\n", "needs nosh, which is not in", "nosh"},
		"no loader":       {strings.Replace(program, "/ld", "/no", 1), "no such file", "No such file"},
		"another machine": {program[:18] + "\x02\x00" + program[20:], "exec format error", "Exec format error"},
	} {
		t.Run(name, func(t *testing.T) {
			Configure(t, healthy+strings.Replace(prolog, "/bin/true", WriteFile(t, path, c.content, 0o755), 1))
			found := doctor(t, Root)
			found.require(t, 1, 0)
			found.find(t, "run.prolog", checklist.Fault, c.doctorSays)
			r := Run(t, Owner.Command(Imp, "run", "prolog"), "")
			if r.Status == 0 {
				t.Error("it runs all the same")
			}
			requireAll(t, r.Stderr, c.launchSays)
		})
	}
	t.Run("a sound one is not run", func(t *testing.T) {
		WriteFile(t, path, "#!/usr/bin/env sh\ntouch "+dir+"/ran\n", 0o755)
		Configure(t, healthy+strings.Replace(prolog, "/bin/true", path, 1))
		parseFindings(t, Run(t, Root.Command("env", "--block-signal=TRAP", Client, "doctor", "--json"), "")).require(t, 0, 0)
		sh(t, "test ! -e "+dir+"/ran")
		Run(t, Owner.Command(Imp, "run", "prolog"), "").OK(t)
		sh(t, "test -e "+dir+"/ran")
	})
}

func TestDoctorAsksTheKernelWhoMayUseAFile(t *testing.T) {
	Configure(t, healthy)
	// user::rwx, user:61001:---, group::r-x, mask::r-x, other::r-x, in the form of the attribute.
	const acl = "\x02\x00\x00\x00" + "\x01\x00\x07\x00\xff\xff\xff\xff" + "\x02\x00\x00\x00\x49\xee\x00\x00" +
		"\x04\x00\x05\x00\xff\xff\xff\xff" + "\x10\x00\x05\x00\xff\xff\xff\xff" + "\x20\x00\x05\x00\xff\xff\xff\xff"
	const attribute = "system.posix_acl_access"
	Must(t, unix.Setxattr(Imp, attribute, []byte(acl), 0))
	defer unix.Removexattr(Imp, attribute)
	doctor(t, Root).find(t, "access", checklist.Fault, "user flux cannot execute")
}

func TestDoctorAsAHealthCheck(t *testing.T) {
	type report struct {
		OK                    bool
		Host, Version, Digest string
	}
	check := func(status int, flags ...string) (got report) {
		t.Helper()
		r := client(t, Root, "", append([]string{"doctor", "--json"}, flags...)...)
		Must(t, json.Unmarshal([]byte(r.Stdout), &got))
		if r.Status.ExitStatus() != status || got.OK != (status == 0) {
			t.Fatalf("want status %d, got %+v", status, r)
		}
		return got
	}
	Configure(t, healthy)
	first := check(0, "--strict")
	if host, _ := os.Hostname(); first.Host != host {
		t.Errorf("the host is %q", first.Host)
	}
	if version := client(t, Root, "", "--version").OK(t); version != "imp-client v"+first.Version+"\n" {
		t.Errorf("the version is %q, not that of %q", first.Version, version)
	}

	WriteFile(t, firstFile, strings.TrimPrefix(healthy, auditTable)+"pam-support = false # as by default\n", 0o644)
	Configure(t, auditTable)
	if digest := check(0).Digest; digest != first.Digest {
		t.Errorf("the same settings have the digests %q and %q", first.Digest, digest)
	}
	Configure(t, auditTable+"[exec.revoked]\nalice = 2999-01-01T00:00:00Z\n") // which gets a warning
	if check(0).Digest == first.Digest {
		t.Error("a revocation leaves the digest as it was")
	}
	check(1, "--strict")
	Configure(t, "[exec")
	if digest := check(1).Digest; digest != "" {
		t.Errorf("a config that does not load has the digest %q", digest)
	}
}

func TestDoctorNeedsNoFluxCommandToCheckSignToml(t *testing.T) {
	settings := strings.Replace(healthy, Shell, WriteFile(t, TempDir(t)+"/flux-shell", "#!/bin/sh\n", 0o755), 1)
	WriteFile(t, signFile, fluxsSign, 0o644)
	runAll(t, []ailment{
		{name: "hidden", config: settings, script: "chmod 640 " + signFile, check: "flux", says: "guests cannot read"},
		{name: "max-ttl", config: settings + "[sign]\nmax-ttl = 601", check: "flux", says: "flux-shell's is 600"},
	})
}
