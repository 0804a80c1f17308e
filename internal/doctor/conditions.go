package doctor

import (
	"errors"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/doctor/checklist"
	"imp/internal/node"
	"imp/internal/node/account"
	"imp/internal/node/cgroup"
	"imp/internal/node/spawn"
)

// checkDirectory asks for a user who does not exist, so that every source must
// answer. It reports whether further lookups can be expected to return.
func (e *exam) checkDirectory() (answers bool) {
	const slow, patience = 2 * time.Second, 10 * time.Second
	c, began, answer := e.Check("directory"), time.Now(), make(chan error, 1)
	go func() {
		_, err := account.ByName("imp-doctor-no-such-user")
		answer <- err
	}()
	select {
	case <-time.After(patience):
		c.Add(fault, "looking up a user takes more than %v, and launches wait for that", patience).
			Hint("check the sources of passwd in /etc/nsswitch.conf")
		return false
	case err := <-answer:
		if err != nil && !errors.Is(err, account.ErrUnknown) {
			c.Add(warning, "a source of users is unavailable, so its users' jobs are refused").
				Hint("check the sources of passwd in /etc/nsswitch.conf")
		} else if took := time.Since(began); took > slow {
			c.Add(warning, "looking up a user takes %v, and launches wait for that", took.Round(time.Second)).
				Hint("check the sources of passwd in /etc/nsswitch.conf")
		}
	}
	c.Conclude("users are looked up in %s", strings.Join(userSources(), ", "))
	return true
}

var passwdLine, nssAction = regexp.MustCompile(`(?m)^\s*passwd\s*:([^#\n]*)`), regexp.MustCompile(`\[[^]]*\]`)

func userSources() []string {
	text, _ := os.ReadFile("/etc/nsswitch.conf")
	if line := passwdLine.FindSubmatch(text); line != nil {
		return strings.Fields(string(nssAction.ReplaceAll(line[1], []byte(" "))))
	}
	return []string{"files"}
}

// steerToUID warns of a revocation that rests on a directory service. glibc
// reports only the last source's answer, so a later one can hide an outage.
func steerToUID(c checklist.Check, file string, user account.User, key string) {
	passwd, _ := os.ReadFile("/etc/passwd")
	if !strings.Contains("\n"+string(passwd), "\n"+key+":") {
		c.Add(warning, "exec.revoked: while the directory is down, %q refuses every older job, or may be missed", key).
			Hint("in %s, write the uid %d instead", file, user.UID)
	}
}

// checkCalls tries the system calls that a container or an old kernel may deny.
func (e *exam) checkCalls() {
	c := e.Check("kernel")
	if fd, err := unix.MemfdCreate("doctor", unix.MFD_CLOEXEC); err != nil {
		c.Add(fault, "memfd_create: %v, so no job can be given its J", err).Hint("allow it in the seccomp profile")
	} else {
		unix.Close(fd)
	}
	if _, err := node.RandomHex(1); err != nil {
		c.Add(fault, "%v, so no launch can be given an id", err).Hint("allow it in the seccomp profile")
	}
	if err := unix.PidfdSendSignal(-1, 0, nil, 0); err != unix.EBADF {
		c.Add(warning, "pidfd_send_signal: %v, so a kill cannot rule out a reused pid", err).
			Hint("it needs Linux 5.1, and the seccomp profile must allow it")
	}
	c.Conclude("no system call that the IMP uses is denied")
}

// checkResources speaks of this process's limits and cgroup, which are the IMP's
// if doctor is started as the resource manager is.
func (e *exam) checkResources() {
	c := e.Check("resources")
	if allowed, _ := unix.PrctlRetInt(unix.PR_CAPBSET_READ, unix.CAP_SYS_RESOURCE, 0, 0, 0); allowed == 0 {
		if err := spawn.CheckLimits(); err != nil && len(e.config.Run) > 0 {
			c.Add(warning, "from here imp run would be refused: %v", err).Hint("raise it for the instance owner")
		}
		c.Add(ok, "root lacks CAP_SYS_RESOURCE here, so a job under a memory limit gets the highest OOM score")
	}
	const tasksPerJob, manyJobs = 6, 100 // at most
	var tasks unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NPROC, &tasks) == nil && tasks.Cur < tasksPerJob*manyJobs {
		c.Add(warning, "a limit of %d processes may leave an owner room for only %d jobs", tasks.Cur, tasks.Cur/tasksPerJob).
			Hint("raise ulimit -u for the instance owner")
	}
	if group, err := cgroup.Current(); err == nil && group.IsJob() {
		if pids, _ := group.Members(); slices.ContainsFunc(pids, func(pid int) bool { return pid != os.Getpid() }) {
			c.Add(ok, "%s is shared, so a job started here consists of its descendants alone", group.Dir())
		}
	}
	c.Conclude("a job's processes are killed before the IMP's when memory runs out")
}
