package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// libexecFromBin leads from this program's folder to imp-shell's. The Makefile sets it.
var libexecFromBin = "../libexec/imp"

// installedPath names a file of this installation, relative to this program's folder.
func installedPath(relative string) string {
	self, _ := os.Executable()
	return filepath.Join(filepath.Dir(self), relative)
}

func init() {
	register(command{
		name:    "exec",
		args:    "[FLAGS] [FILE]",
		summary: "Launch J through imp exec, as a resource manager would",
		example: "imp-client exec job.J",
		setup: func(flags *flag.FlagSet) func([]string) error {
			imp := flags.String("imp", installedPath("imp"), "use the IMP at `PATH`")
			shell := flags.String("shell", installedPath(libexecFromBin+"/imp-shell"), "use the job shell at `PATH`")
			return func(args []string) error { return execJob(*imp, *shell, args) }
		},
	})
}

// execJob becomes the IMP, so that signals and systemd find it at this pid.
func execJob(imp, shell string, args []string) error {
	request, err := readSavedRequest(args)
	if err != nil {
		return err
	}
	object := request.Object
	if object == nil {
		object, _ = json.Marshal(struct{ J string }{string(request.J)})
	}
	// The input goes through a helper, as Flux's does, which leaves stdin to the job.
	fd, err := unix.MemfdCreate("imp-input", 0)
	if err != nil {
		return fmt.Errorf("cannot hold the input: %w", err)
	}
	holder := os.NewFile(uintptr(fd), "the input")
	defer holder.Close()
	if _, err := holder.Write(object); err != nil {
		return err
	}
	const helper = "FLUX_IMP_EXEC_HELPER="
	env := slices.DeleteFunc(os.Environ(), func(entry string) bool { return strings.HasPrefix(entry, helper) })
	env = append(env, fmt.Sprintf("%s/bin/cat /proc/self/fd/%d", helper, fd))
	return fmt.Errorf("cannot run %s: %w", imp, syscall.Exec(imp, []string{imp, "exec", shell, "job"}, env))
}
