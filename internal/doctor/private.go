package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/doctor/checklist"
	"imp/internal/node/private"
	"imp/internal/node/trust"
)

// checkPrivate tries the job's folders and IPC, and names what earlier jobs left and no launch can remove.
func (e *exam) checkPrivate() {
	e.tryPrivate(func(c checklist.Check) {
		for _, err := range private.Sweep(private.Settings(e.config.Exec.Private)) {
			c.Report(warning, err, leftoverHint(err))
		}
	})
}

// explainPrivate is checkPrivate for one launch, which leftovers do not stop.
func (e *exam) explainPrivate() {
	e.tryPrivate(func(checklist.Check) {})
}

// tryPrivate does what a launch does.
func (e *exam) tryPrivate(finish func(checklist.Check)) {
	c, settings := e.Check("private"), e.config.Exec.Private
	if err := e.config.CheckPrivate(); err != nil && e.partial && settings.Dirs == nil {
		c.Add(skipped, "exec.private.dirs may be in a file that was not read")
		return
	} else if !c.Passes(err, "correct it") {
		return
	}
	if !settings.IsUsed() {
		c.Add(ok, "not used: exec.private.dirs is empty")
		return
	}
	if !e.checkPrivatePaths(c) {
		return
	}
	var gets []string
	if os.Geteuid() != 0 {
		c.Add(skipped, "only root can make a job's folders").Hint(needsRoot)
	} else {
		plan, err := private.Make(0, private.Settings(settings), "doctor")
		if err == nil {
			err = isolateAside(plan, settings.IPC)
			_, unremoved := plan.Remove()
			err = cmp.Or(err, unremoved)
		}
		if c.Passes(err, "mend that, or correct [exec.private] in "+e.config.PrivateFile()) {
			for _, f := range plan.Folders {
				gets = append(gets, e.judgeStorage(c, f))
			}
		}
		finish(c)
	}
	if settings.IPC {
		gets = append(gets, "IPC")
	}
	if !rootIsShared() {
		c.Add(warning, "/ is not a shared mount, so what the node mounts later does not reach a running job").
			Hint("mount --make-rshared /")
	}
	c.Conclude("each job gets its own %s", strings.Join(gets, ", "))
}

// checkPrivatePaths needs no privilege. It reports whether the folders are there, and are root's.
func (e *exam) checkPrivatePaths(c checklist.Check) (usable bool) {
	settings, file := e.config.Exec.Private, e.config.PrivateFile()
	usable = true
	open := func(subject, dir, missing string) {
		fd, err := trust.Root.OpenShared("", dir)
		unix.Close(fd)
		usable = passesTrust(c, subject, err, missing) && usable
	}
	for _, dir := range settings.Dirs {
		open("private folder "+dir+": ", dir, "create it, or correct exec.private.dirs in "+file)
		if backing := settings.Backing[dir]; backing != "" {
			open("private folder "+dir+": backing: ", backing, "mount its disk and run mkdir -m 700 "+quoted(backing)+", or correct exec.private.backing in "+file)
		}
		for _, shell := range e.config.Exec.AllowedShells {
			if filepath.IsAbs(shell) && passesThrough(shell, dir) {
				c.Add(fault, "the shell %s is in the private folder %s, where a job finds nothing", shell, dir).
					Hint("install it elsewhere")
			}
		}
	}
	return usable
}

// passesThrough reports whether path, or a folder above it, lies in dir once links are followed.
func passesThrough(path, dir string) bool {
	resolved := func(path string) string {
		found, _ := filepath.EvalSymlinks(path) // what is missing is another check's finding
		return cmp.Or(found, path)
	}
	return slices.ContainsFunc(withParents(path), func(step string) bool { return strings.HasPrefix(resolved(step)+"/", resolved(dir)+"/") })
}

// withParents returns an absolute path, and each folder above it but "/".
func withParents(path string) (all []string) {
	for path = filepath.Clean(path); path != "/"; path = filepath.Dir(path) {
		all = append(all, path)
	}
	return all
}

// judgeStorage warns of what a site would not want of f, and describes it.
func (e *exam) judgeStorage(c checklist.Check, f *private.Folder) string {
	settings, file := e.config.Exec.Private, e.config.PrivateFile()
	switch {
	case f.Store == "" && settings.Size[f.Dir] != "":
		return fmt.Sprintf("%s (in memory, up to %s)", f.Dir, settings.Size[f.Dir])
	case f.Store == "":
		return f.Dir + " (in memory)"
	case settings.Backing[f.Dir] == "" && f.Exposed:
		c.Add(warning, "the jobs' files of %s are stored inside it, where a cleaner or an epilog can remove them", f.Dir).
			Hint(`in %s, set exec.private.backing = { %q = "FOLDER" } to a folder of root's that no cleaner walks`, file, f.Dir)
	case slices.ContainsFunc(withParents(f.Store), isWorldWritable):
		c.Add(warning, "the jobs' files of %s are stored in %s, below a folder that anyone may write, where cleaners often walk", f.Dir, f.Store).
			Hint("in %s, set exec.private.backing to a folder that no cleaner walks", file)
	}
	if mountedWith(f.Dir, unix.ST_RDONLY) {
		c.Add(warning, "%s is read-only on the node, and so is each job's", f.Dir).
			Hint("mount a writable file system there")
	}
	return fmt.Sprintf("%s (in %s)", f.Dir, f.Store)
}

func isWorldWritable(dir string) bool {
	info, err := os.Stat(dir)
	return err == nil && info.Mode()&unix.S_IWOTH != 0
}

func leftoverHint(err error) string {
	switch {
	case errors.Is(err, private.ErrInUse):
		return "end that process; the next launch then removes the folder"
	case errors.Is(err, unix.EBUSY):
		return "unmount what is mounted there; findmnt shows it"
	case errors.Is(err, unix.EPERM):
		return "look for immutable and append-only files there with lsattr -R, and use chattr -ia"
	}
	return "mend that; the next launch then removes the folder"
}

// rootIsShared reports whether mounts propagate from this namespace's "/", or to it.
func rootIsShared() bool {
	table, _ := os.ReadFile("/proc/thread-self/mountinfo")
	shared := false
	for line := range strings.Lines(string(table)) {
		if fields := strings.Fields(line); len(fields) > 6 && fields[4] == "/" {
			shared = strings.HasPrefix(fields[6], "shared:") || strings.HasPrefix(fields[6], "master:")
		}
	}
	return shared
}
