package doctor

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/doctor/checklist"
	"imp/internal/node/private"
	"imp/internal/node/trust"
	"imp/internal/sweep"
)

// checkPrivate is explainPrivate, and also looks at what earlier jobs have left.
func (e *exam) checkPrivate() {
	c := e.Check("private")
	folders, isUsable := e.choosePrivate(c)
	if len(e.config.Exec.Private.Dirs) > 0 && os.Geteuid() == 0 {
		e.checkLeftovers(c, slices.ContainsFunc(folders, func(f *private.Folder) bool { return f.Store != nil }))
	}
	if isUsable {
		e.concludePrivate(c, folders)
	}
}

// explainPrivate plans a job's folders with the launch's own code, and makes none.
func (e *exam) explainPrivate() {
	c := e.Check("private")
	if folders, isUsable := e.choosePrivate(c); isUsable {
		e.concludePrivate(c, folders)
	}
}

// choosePrivate returns the folders that a job would get, closed.
func (e *exam) choosePrivate(c checklist.Check) (folders []*private.Folder, isUsable bool) {
	settings := e.config.Exec.Private
	if err := e.config.CheckPrivate(); err != nil && e.partial && settings.Dirs == nil {
		c.Add(skipped, "exec.private.dirs may be in a file that was not read")
		return nil, false
	} else if !c.Passes(err, "correct it") {
		return nil, false
	}
	if !settings.IsUsed() {
		c.Add(ok, "not used: exec.private.dirs is empty")
		return nil, false
	}
	pathsPass := e.checkPrivatePaths(c)
	e.checkFstab(c) // after the paths were opened, so that an automounter has acted
	if !pathsPass {
		return nil, false
	}
	if os.Geteuid() != 0 {
		c.Add(skipped, "only root can look where a job's files would go").Hint(needsRoot)
		return nil, true
	}
	view := private.ViewOf(0)
	defer view.Close()
	plan, err := private.Choose(view, settings)
	if !c.Passes(err, "mend that, or correct [exec.private] in "+e.config.PrivateFile()) {
		return nil, false
	}
	return plan.Folders, true
}

func (e *exam) concludePrivate(c checklist.Check, folders []*private.Folder) {
	var gets []string
	for _, f := range folders {
		gets = append(gets, e.judgeStorage(c, f))
	}
	if e.config.Exec.Private.IPC {
		gets = append(gets, "IPC")
	}
	if !rootIsShared() {
		c.Add(warning, "/ is not a shared mount, so what the node mounts later does not reach a running job").
			Hint("mount --make-rshared /")
	}
	c.Conclude("each job gets its own %s", strings.Join(gets, ", "))
}

// checkFstab finds a folder that lies on the disk below the one that was meant for it. A launch would use it.
func (e *exam) checkFstab(c checklist.Check) {
	settings, mounts := e.config.Exec.Private, sweep.Mounts()
	fstab, _ := os.ReadFile("/etc/fstab") // a node need not have one
	for _, point := range fstabPoints(string(fstab)) {
		if slices.ContainsFunc(mounts, func(m private.Mount) bool { return m.Point == resolved(point) }) {
			continue
		}
		for _, dir := range settings.Dirs {
			status, subject, store := warning, "private folder "+dir, dir
			if backing := settings.Backing[dir]; backing != "" {
				status, subject, store = fault, subject+": backing "+backing, backing
			}
			if passesThrough(store, point) {
				c.Add(status, "%s: /etc/fstab has a disk for %s, which is not mounted", subject, point).
					Hint("mount -- %s", quoted(point))
			}
		}
	}
}

// fstabPoints returns the mount points in fstab(5), but for "/".
func fstabPoints(fstab string) (points []string) {
	for line := range strings.Lines(fstab) {
		fields := strings.Fields(line)
		if len(fields) < 3 || strings.HasPrefix(fields[0], "#") || fields[2] == "swap" {
			continue
		}
		if point := filepath.Clean(private.Unescape(fields[1])); filepath.IsAbs(point) && point != "/" {
			points = append(points, point)
		}
	}
	return points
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
			open("private folder "+dir+": backing: ", backing,
				"mount its disk and run mkdir -m 700 "+quoted(backing)+", or correct exec.private.backing in "+file)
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
	return slices.ContainsFunc(withParents(path), func(step string) bool {
		return strings.HasPrefix(resolved(step)+"/", resolved(dir)+"/")
	})
}

// resolved returns path without links, or as it is if it is missing, which is another check's finding.
func resolved(path string) string {
	found, _ := filepath.EvalSymlinks(path)
	return cmp.Or(found, path)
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
	limit := ""
	if size := settings.Size[f.Name]; size != "" {
		limit = ", up to " + size
	}
	if f.Store == nil {
		return fmt.Sprintf("%s (in memory%s)", f.Name, limit)
	}
	store := f.Store.Path
	if f.NeedsTopStore {
		store = filepath.Join(store, private.TopStoreName)
	}
	switch {
	case settings.Backing[f.Name] == "" && f.IsExposed():
		c.Add(warning, "the jobs' files of %s are stored inside it, where a cleaner or an epilog can remove them",
			f.Name).
			Hint(`in %s, set exec.private.backing = { %q = "FOLDER" } to a folder of root's that no cleaner walks`,
				file, f.Name)
	case slices.ContainsFunc(withParents(store), isWorldWritable):
		c.Add(warning, "the jobs' files of %s are stored in %s, below a folder that anyone may write, "+
			"where cleaners often walk", f.Name, store).
			Hint("in %s, set exec.private.backing to a folder that no cleaner walks", file)
	}
	if f.Node.Mount.Flags&unix.MS_RDONLY != 0 {
		c.Add(warning, "%s is read-only on the node, and so is each job's", f.Name).
			Hint("mount a writable file system there")
	}
	return fmt.Sprintf("%s (in %s%s)", f.Name, store, limit)
}

func isWorldWritable(dir string) bool {
	info, err := os.Stat(dir)
	return err == nil && info.Mode()&unix.S_IWOTH != 0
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
