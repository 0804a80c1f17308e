package doctor

import (
	"cmp"
	"debug/buildinfo"
	"errors"
	"maps"
	"os"
	"os/user"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/doctor/asuser"
	"imp/internal/doctor/checklist"
	"imp/internal/node/account"
	"imp/internal/node/trust"
)

func (e *exam) checkSetuid() {
	c, imp := e.Check("setuid"), quoted(e.Imp)
	err := rootsFile(e.Imp)
	if f, ok := errors.AsType[*trust.Fault](err); ok && f.Path == e.Imp { // chown clears the bit
		c.Add(fault, "%s %s", f.Path, f.Problem).Hint("chown root %s && chmod go-w,u+s %s", imp, imp)
	} else if passesTrust(c, "", err, "install the package again") && !isSetuid(e.Imp) {
		c.Add(fault, "%s is not setuid", e.Imp).Hint("chmod u+s %s", imp)
	}
	if mountedWith(e.Imp, unix.ST_NOSUID) {
		c.Add(fault, "%s is on a nosuid mount", e.Imp).Hint("mount -o remount,suid %s", quoted(mountPoint(e.Imp)))
	}
	if mountedWith(e.Imp, unix.ST_NOEXEC) {
		c.Add(fault, "%s is on a noexec mount", e.Imp).Hint("mount -o remount,exec %s", quoted(mountPoint(e.Imp)))
	}
	if isTestBuild(e.Imp) {
		c.Add(fault, "%s was built by make imptest, and gives root to anyone", e.Imp).
			Hint("chmod u-s %s, and install a regular build", imp)
	}
	c.Conclude("%s is setuid root", e.Imp)
}

func isTestBuild(path string) bool {
	info, err := buildinfo.ReadFile(path)
	return err == nil && slices.ContainsFunc(info.Settings, func(s debug.BuildSetting) bool {
		return s.Key == "-tags" && slices.Contains(strings.Split(s.Value, ","), "imptest")
	})
}

// callers returns the users, of those that the config allows anything, who exist.
func (e *exam) callers() (users []account.User) {
	names := slices.Clone(e.config.Exec.AllowedUsers)
	for _, name := range slices.Sorted(maps.Keys(e.config.Run)) {
		names = append(names, e.config.Run[name].AllowedUsers...)
	}
	for _, name := range names {
		if u, err := account.ByName(name); err == nil && u.UID != 0 && !slices.Contains(users, u) {
			users = append(users, u)
		}
	}
	return users
}

func (e *exam) checkAccess() {
	c := e.Check("access")
	var st unix.Stat_t
	if unix.Stat(e.Imp, &st) != nil || mountedWith(e.Imp, unix.ST_NOEXEC) { // checkSetuid has said so
		return
	}
	for _, u := range e.callers() {
		e.checkMayExecuteImp(c, u)
	}
	switch {
	case st.Mode&unix.S_IXOTH != 0:
		c.Conclude("every user may execute %s; allowed-users decides who gets further", e.Imp)
	case st.Mode&unix.S_IXGRP != 0:
		c.Conclude("group %s may execute %s", groupName(st.Gid), e.Imp)
	default:
		c.Conclude("the mode of %s lets only root execute it", e.Imp)
	}
}

func (e *exam) checkMayExecuteImp(c checklist.Check, u account.User) {
	if !canActAs(u) && obstacle(anyGuest, e.Imp, unix.X_OK) != "" {
		c.Add(skipped, "only some users may execute %s", e.Imp).Hint(needsRoot)
	}
	path := obstacle(u, e.Imp, unix.X_OK)
	var st unix.Stat_t
	if unix.Stat(path, &st) != nil {
		return
	}
	mend := "chmod a+x " + quoted(path)
	if st.Gid != 0 && st.Mode&unix.S_IXGRP != 0 {
		mend = "usermod -a -G " + quoted(groupName(st.Gid)) + " " + quoted(u.Name)
	}
	c.Add(fault, "user %s cannot execute %s, because of the mode of %s", u.Name, e.Imp, path).Hint("%s", mend)
}

func groupName(gid uint32) string {
	id := strconv.FormatUint(uint64(gid), 10)
	if group, err := user.LookupGroupId(id); err == nil {
		return group.Name
	}
	return id
}

// someCaller returns whom doctor runs other programs as: its own user, unless that is root.
func (e *exam) someCaller() account.User {
	if os.Geteuid() != 0 {
		self, _ := account.ByID(uint32(os.Geteuid()))
		self.Name, self.UID = cmp.Or(self.Name, "this user"), uint32(os.Geteuid()) // it may have no account
		return self
	}
	callers := append(e.callers(), asuser.Nobody)
	return callers[max(0, slices.IndexFunc(callers, func(u account.User) bool { return u.Name == "flux" }))]
}

// tryImp runs `imp whoami`. That shows what no mode does, such as a security
// module or a missing library, and has root read the config for us.
func (e *exam) tryImp() {
	c, caller := e.Check("start"), e.someCaller()
	if sealed, _ := unix.PrctlRetInt(unix.PR_GET_NO_NEW_PRIVS, 0, 0, 0, 0); sealed == 1 {
		c.Add(skipped, "no setuid program works from this process").Hint("run it without NoNewPrivileges to check that")
		return
	}
	switch output, err := (asuser.Command{User: caller, Patience: 20 * time.Second}).Run(e.Imp, "whoami"); {
	case errors.Is(err, os.ErrPermission) && !slices.Contains(e.callers(), caller):
		c.Add(skipped, "%s may not execute %s", caller.Name, e.Imp).Hint("run it as the instance owner to check that")
	case err != nil:
		c.Add(fault, "imp whoami fails: %v", err).Hint("run it as %s to see why", caller.Name)
	case !strings.Contains(output, ": privileged: "):
		c.Add(fault, "imp gains no privilege when %s runs it", caller.Name).
			Hint("look for a security module or a container that forbids setuid")
	default:
		c.Add(ok, "imp gains privilege and loads its config when %s runs it", caller.Name)
	}
}
