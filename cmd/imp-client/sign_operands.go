package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/cli"
)

// doubtCommand warns where sign's COMMAND may not be what was meant. After "--" it is taken on trust.
func doubtCommand(line cli.CommandLine) {
	if len(line.Operands) == 0 || isStdin(line.Operands) {
		return
	}
	program := line.Operands[0]
	if _, err := exec.LookPath(program); line.Bare > 0 && (err != nil || namesData(program)) {
		cli.Advise("this signs a job that executes "+program,
			"to sign that file, use imp-client sign < "+program+"; to execute it, put -- before it")
	}
	if len(line.Late) > 0 {
		cli.Advise(strings.Join(line.Late, " ")+" went to imp-client, not to "+program, "put -- before the command")
	}
	if stdinWaits() {
		cli.Warn("standard input is not signed when there is a COMMAND")
	}
}

func isStdin(operands []string) bool { return slices.Equal(operands, []string{"-"}) }

// namesData catches a jobspec that is executable, as every file is on some mounts.
func namesData(path string) bool {
	return slices.Contains([]string{".json", ".yaml", ".yml", ".jobspec"}, strings.ToLower(filepath.Ext(path)))
}

// stdinWaits reports a file that nobody has begun to read, unlike the list of a shell's loop.
func stdinWaits() bool {
	info, err := os.Stdin.Stat()
	offset, _ := unix.Seek(unix.Stdin, 0, unix.SEEK_CUR)
	return err == nil && info.Mode().IsRegular() && info.Size() > 0 && offset == 0
}
