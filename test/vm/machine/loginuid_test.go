package machine

import (
	"fmt"
	"strings"
	"testing"

	"imp/internal/monitor/record"
	tb "imp/test/testbed"
)

const (
	execRule     = "always,exit -F arch=b64 -S execve -F 'auid>=1000' -F auid!=unset -k jobs"
	showLogin    = "cat /proc/self/loginuid; echo; cat /proc/self/sessionid; echo; id -Z"
	ownerManager = "user@61001.service"
	noLoginUID   = "4294967295"

	// Under sdexec the IMP's caller has a user's context, from which Debian's policy lists no way to a guest's.
	fromOwnersContext = "unconfined_r:unconfined_t:s0 unconfined_r:unconfined_t:s0"
)

func ausearch(t *testing.T, flags string) string {
	t.Helper()
	awaitAuditd(t)
	return root(t, "ausearch --input-logs --raw "+flags)
}

// auditFinds requires that shown, from showLogin, is of a job of alice's, and that ausearch finds
// that job's session, and in it the program id and the shell that the last launch's monitor started.
func auditFinds(t *testing.T, shown string) {
	t.Helper()
	expect(t, shown, `61002\n\d+\n`+loginContext)
	session := strings.Fields(shown)[1]
	expect(t, ausearch(t, "-m USER_START --loginuid 61002 --session "+session), `[^\n]* acct="alice" exe="/usr/bin/imp" [^\n]*res=success.*`)
	programs := ausearch(t, "-k jobs --loginuid 61002 --session "+session)
	expect(t, programs, `.* auid=61002 uid=61002 [^\n]* exe="/usr/bin/id" .*`)
	monitor := root(t, `grep '"event":"start".*"command":"exec"' `+tb.AuditFile+` | tail -n 1 | grep -oP '"pid":\K\d+'`)
	expect(t, programs, fmt.Sprintf(`.* ppid=%s [^\n]* auid=61002 uid=61002 .*`, monitor))
}

func auditExecs(t *testing.T) {
	t.Helper()
	change(t, "auditctl -a "+execRule, "auditctl -d "+execRule)
}

func TestLoginUIDIsUnsetWithoutPAM(t *testing.T) {
	needSELinux(t)
	site(t)
	j := startShell(t, request(t, alice))
	expect(t, j.ask("cat /proc/self/loginuid; echo"), noLoginUID)
	j.exits(0)
}

func TestLoginUIDOfAUnit(t *testing.T) {
	withLoginStack(t)
	auditExecs(t)
	j := startShell(t, request(t, alice))
	shown := j.ask(showLogin)
	j.exits(0)
	lastRecord(t, record.End)
	auditFinds(t, shown)
}

// This locks login uids until the next boot. Those of the other tests are unset, and so can still be set.
func TestLoginUIDUnderFlux(t *testing.T) {
	needSELinux(t)
	startFlux(t)
	auditExecs(t)
	const job = "flux run sh -c '" + showLogin + "'"
	restart := func(t *testing.T) {
		root(t, "systemctl stop flux "+ownerManager+"; systemctl start flux")
		await(t, "flux resource undrain -f 0 2>/dev/null; "+fluxIsIdle)
	}
	refused := func(t *testing.T) {
		expect(t, as(t, alice, "! "+job+" 2>&1"), ".*PAM stack failure: pam_open_session.*")
		await(t, `[ -z "$(flux jobs -Ano {id})" ]`)
		await(t, "flux resource undrain -f 0 2>/dev/null; "+fluxIsIdle)
	}
	t.Run("with sdexec and no pam_loginuid, the job is audited as the owner", func(t *testing.T) {
		expect(t, as(t, alice, job), `61001\n.*`)
	})
	tb.WriteFile(t, "/etc/pam.d/flux", loginStack(), 0o644)
	t.Run("with sdexec, pam_selinux needs a default context", refused)
	addToPolicy(t, "contexts/users/unconfined_u", fromOwnersContext)
	works := func(t *testing.T) {
		auditFinds(t, as(t, alice, job))
		expect(t, doctorSays(t, ""), ".* ok pam .*")
	}
	t.Run("with sdexec", works)

	root(t, "auditctl --loginuid-immutable")
	t.Run("with sdexec, a login uid that is locked refuses the job", func(t *testing.T) {
		refused(t)
		expect(t, doctorSays(t, ""), ".* warning pam [^ ]* has pam_loginuid.so.*")
	})
	t.Run("with sdexec, unless the owner's manager has none", func(t *testing.T) {
		const line = "session  required pam_loginuid.so\n"
		const skip = "session [success=1 default=ignore] pam_succeed_if.so quiet user = flux\n"
		tb.WriteFile(t, "/etc/pam.d/systemd-user", strings.Replace(read("/usr/lib/pam.d/systemd-user"), line, skip+line, 1), 0o644)
		restart(t)
		works(t)
	})
	t.Run("without sdexec", func(t *testing.T) {
		file := root(t, "grep -rl '^service = .sdexec' --include=system.toml /etc/flux "+*fluxPrefix+"/etc")
		tb.WriteFile(t, file, root(t, "grep -v -e sdexec -e MemoryMax "+file), 0o644)
		restart(t)
		expect(t, as(t, alice, "flux run cat /proc/self/cgroup"), "0::/system.slice/flux.service.*")
		works(t)
	})
}
