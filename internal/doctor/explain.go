package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/doctor/checklist"
	"imp/internal/envelope"
	"imp/internal/front/input"
	"imp/internal/front/program"
	"imp/internal/hint"
	"imp/internal/monitor/once"
	"imp/internal/monitor/policy"
	"imp/internal/node/account"
	"imp/internal/node/spawn"
	"imp/internal/node/trust"
)

// A Request is a call of `imp exec` that has not been made.
type Request struct {
	Owner    account.User
	Shell    string
	Input    input.Input
	Envelope *envelope.Envelope
}

// Explain makes the monitor's checks in the monitor's order, and goes on after
// a refusal where it can. Each fault is a reason for which r would be refused.
func (n Node) Explain(r Request) (*checklist.List, error) {
	settings, err := n.Source.Load()
	if errors.Is(err, fs.ErrPermission) {
		return nil, hint.Add(err, "run it as root")
	} else if err != nil {
		return nil, err
	}
	e := &exam{Node: n, config: settings}
	privileged := e.explainCaller(r.Owner)
	launch, verified := e.explainSignature(r)
	for _, check := range policy.Checks() {
		if c := e.Check(check.Name); !verified {
			c.Add(skipped, "it needs a verified request")
		} else if c.Passes(check.Test(launch), "") {
			c.Add(ok, "")
		}
	}
	e.explainDevices(r.Input, privileged)
	if verified {
		e.explainShell(launch, privileged)
		e.explainOnce(launch)
	}
	if privileged && settings.Audit.Path != "" {
		e.checkAudit()
	}
	if privileged && settings.Exec.Private.IsUsed() {
		e.explainPrivate()
	}
	if privileged && settings.Exec.PAM {
		e.Check("pam").Add(skipped, "only a launch opens a session").Hint("imp-client doctor --launch USER tries one")
	}
	return &e.List, nil
}

// explainCaller reports whether the launch is meant to have privilege.
func (e *exam) explainCaller(owner account.User) (privileged bool) {
	c := e.Check("setuid")
	var st unix.Stat_t
	setuid := unix.Stat(e.Imp, &st) == nil && st.Uid == 0 && st.Mode&unix.S_ISUID != 0 &&
		!mountedWith(e.Imp, unix.ST_NOSUID)
	switch {
	case setuid:
		c.Add(ok, "%s", e.Imp)
	case e.config.Exec.AllowUnprivileged:
		c.Add(warning, "IMP not installed setuid, so the job would run as %s", owner.Name).
			Hint("imp-client doctor")
	default:
		c.Add(fault, "IMP not installed setuid, operation disabled").Hint("imp-client doctor")
	}

	c = e.Check("owner")
	if owner.UID == 0 {
		c.Add(fault, "refusing to run as root").Hint("name the instance owner with --owner")
	}
	e.checkMayExecuteImp(c, owner)
	c.Conclude("%s, uid %d", owner.Name, owner.UID)

	c = e.Check("allowed-users")
	refusal := policy.MayCall(e.config.Exec.AllowedUsers, owner)
	if c.Passes(refusal, "imp-client config shows the list, and its file") {
		c.Add(ok, "")
	}
	return setuid || !e.config.Exec.AllowUnprivileged
}

// explainSignature gathers the facts that the policy needs, if they can be had.
func (e *exam) explainSignature(r Request) (l policy.Launch, verified bool) {
	l = policy.Launch{Config: e.config.Exec, Owner: r.Owner, Shell: r.Shell, Now: time.Now(), Lookup: account.ByName}
	c := e.Check("signature")
	proof, err := e.config.Sign.Verifier(e.config.Sign.Realm(), r.Owner.UID).Verify(r.Envelope, l.Now)
	if err != nil {
		c.Report(fault, fmt.Errorf("signature validation failed: %w", err), "")
	}
	if proof == nil {
		return l, false
	}
	if l.Signed = proof.Signed; l.Signed.IsZero() {
		c.Conclude("mechanism none, by uid %d", proof.UserID)
	}
	c.Conclude("signed by uid %d at %s", proof.UserID, l.Signed.Format(time.RFC3339))

	c = e.Check("claims")
	if l.Claims, err = r.Envelope.Claims(); !c.Passes(err, "") {
		return l, false
	}
	var made []string
	for _, name := range envelope.ClaimNames {
		if l.Claims.Has(name) {
			made = append(made, name)
		}
	}
	c.Add(ok, "%s", cmp.Or(strings.Join(made, ", "), "none"))

	c = e.Check("guest")
	l.Guest, err = account.Signer(proof.UserID) // the policy is asked even about a uid that has no account
	if c.Passes(err, "") {
		c.Add(ok, "%s, uid %d", l.Guest.Name, l.Guest.UID)
	}
	return l, true
}

func (e *exam) explainDevices(in input.Input, privileged bool) {
	c := e.Check("devices")
	rules, warnings, err := in.Devices()
	for _, ignored := range warnings {
		c.Report(warning, ignored, "")
	}
	switch {
	case err != nil:
		c.Report(fault, fmt.Errorf("failed to parse device containment policy: %w", err), "")
	case rules == nil || !privileged:
		c.Add(ok, "not confined")
	default:
		if _, err := filterableCgroup(); c.Passes(err, "") {
			tryFilter(c, rules, fault)
		}
	}
}

func (e *exam) explainShell(l policy.Launch, privileged bool) {
	c, user := e.Check("shell"), l.Guest
	if !privileged {
		user = l.Owner
	}
	path, err := program.Find(l.Shell, policy.Path)
	if !c.Passes(err, "") {
		return
	}
	path = fromRoot(path)
	info, err := os.Stat(path)
	switch closed := obstacle(user, path, unix.X_OK); {
	case mountedWith(path, unix.ST_NOEXEC):
		c.Add(fault, "%v", &spawn.ExecError{Path: path, Errno: unix.EACCES}).Hint("its mount has noexec")
	case closed != "":
		c.Add(fault, "%v", &spawn.ExecError{Path: path, Errno: unix.EACCES}).Hint("chmod a+x %s", quoted(closed))
	case !canActAs(user) && obstacle(anyGuest, path, unix.X_OK) != "":
		c.Add(skipped, "only some users may execute %s", path).Hint(needsRoot)
	case err != nil:
		errno, _ := errors.AsType[unix.Errno](err)
		c.Add(fault, "%v", &spawn.ExecError{Path: path, Errno: errno})
	case !info.Mode().IsRegular():
		c.Add(fault, "%v", &spawn.ExecError{Path: path, Errno: unix.EACCES})
	default:
		c.Add(ok, "%s may execute %s", user.Name, path)
	}
}

func (e *exam) explainOnce(l policy.Launch) {
	c := e.Check("claim once")
	if !l.Claims.Has("once") {
		c.Add(ok, "")
		return
	}
	if !isMissing(c, once.Dir, fault) { // which once.Open would make
		store, err := once.Open(once.Dir, trust.Root, e.config.Sign.MaxTTL)
		if err == nil {
			_, err = os.Lstat(once.Dir + "/" + l.Once().Entry())
			if err == nil {
				c.Add(fault, "claim once: %v", once.ErrUsed).Hint("sign it again")
			} else if errors.Is(err, fs.ErrNotExist) {
				err = store.StillRemembered(l.Once())
			}
		}
		passesTrust(c, "claim once: ", err, "imp-client doctor")
	}
	c.Conclude("not launched on this node yet")
}
