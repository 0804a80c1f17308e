// Package asuser does things as another user, so that the kernel decides what that user may do.
// Only root can be another user. For anyone else, the user is this process's own.
package asuser

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/node/account"
)

// Nobody stands for a user who owns nothing and is in no group.
var Nobody = account.User{Name: "nobody", UID: 65534, GID: 65534}

// A Command is a program to run in "/", with no terminal and nothing of our environment.
type Command struct {
	User     account.User
	Env      []string
	Stdin    string
	Patience time.Duration
}

// Run returns what the program printed. Its error is the program's last line on stderr, if there is one.
func (c Command) Run(program string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), c.Patience)
	defer cancel()
	var stderr strings.Builder
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Env = "/", append([]string{"PATH=/usr/bin:/bin"}, c.Env...)
	cmd.Stdin, cmd.Stderr = strings.NewReader(c.Stdin), &stderr
	cmd.Cancel, cmd.WaitDelay = func() error { return cmd.Process.Signal(unix.SIGTERM) }, time.Second
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if os.Geteuid() == 0 && c.User.UID != 0 {
		groups, _ := c.User.Groups() // fails only for want of memory
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: c.User.UID, Gid: c.User.GID, Groups: groups}
	}
	output, err := cmd.Output()
	switch said := strings.TrimSpace(stderr.String()); {
	case err == nil, errors.Is(err, exec.ErrWaitDelay): // a helper of PAM's can keep the pipes open
		return strings.TrimSpace(string(output)), nil
	case ctx.Err() != nil:
		return "", fmt.Errorf("no answer within %v", c.Patience)
	case said != "":
		return "", errors.New(said[strings.LastIndexByte(said, '\n')+1:])
	}
	return "", err
}

// Access is access(2) for user.
func Access(user account.User, path string, mode uint32) error {
	if os.Geteuid() != 0 {
		return unix.Access(path, mode)
	}
	groups := []int{int(user.GID)}
	more, _ := user.Groups() // fails only for want of memory
	for _, gid := range more {
		groups = append(groups, int(gid))
	}
	own, err := unix.Getgroups()
	if err != nil {
		return err
	}
	// access(2) goes by the real ids. They change for this thread alone, and its effective ids stay root's.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	defer setRealIDs(os.Getuid(), os.Getgid(), own) // root can always go back
	if err := setRealIDs(int(user.UID), int(user.GID), groups); err != nil {
		return err
	}
	return unix.Access(path, mode)
}

func setRealIDs(uid, gid int, groups []int) error {
	const unchanged = math.MaxUint32
	if _, _, errno := unix.RawSyscall(unix.SYS_SETRESUID, uintptr(uid), unchanged, unchanged); errno != 0 {
		return errno
	}
	if _, _, errno := unix.RawSyscall(unix.SYS_SETRESGID, uintptr(gid), unchanged, unchanged); errno != 0 {
		return errno
	}
	return unix.Setgroups(groups) // unlike syscall.Setgroups, it is the bare system call
}
