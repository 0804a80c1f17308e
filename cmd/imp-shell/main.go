// Command imp-shell is a minimal job shell, for use without Flux. It runs the
// command that its own user signed, and nothing of the owner's choosing: its
// arguments are ignored, and its environment only says where J is.
package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/cli/jobspec"
	"imp/internal/cli/signing"
	"imp/internal/config"
	"imp/internal/envelope"
	"imp/internal/front/program"
	"imp/internal/hint"
	"imp/internal/monitor/policy"
	"imp/internal/node/spawn"
	_ "imp/internal/privsep/clone3"
	"imp/internal/safetext"
)

const help = `Usage: imp-shell

Run the command of a signed job request, as the user who signed it.
imp exec starts this job shell, and passes the request to it.
The arguments are ignored.

Example:
  imp-client exec job.J

See imp-client(1).`

func main() {
	// Under the IMP the owner chooses the arguments, so there not even --help counts.
	if _, launched := os.LookupEnv(policy.RequestFD); !launched && len(os.Args) == 2 && (os.Args[1] == "--help" || os.Args[1] == "-h") {
		fmt.Println(help)
		return
	}
	err := run()
	fmt.Fprintln(os.Stderr, "imp-shell:", safetext.Line(err.Error()))
	if e, ok := errors.AsType[*spawn.ExecError](err); ok {
		os.Exit(e.ExitCode())
	}
	os.Exit(1)
}

// run returns only if it fails.
func run() error {
	j, err := readRequest()
	if err != nil {
		return err
	}
	payload, err := verify(j)
	if err != nil {
		return fmt.Errorf("signature validation failed: %w", err)
	}
	command, err := jobspec.Decode(payload)
	if err != nil {
		return err
	}
	if command.Tasks > 1 {
		fmt.Fprintln(os.Stderr, "imp-shell: warning: the jobspec asks for several tasks, and this shell runs one")
	}
	if command.Dir != "" {
		if err := unix.Chdir(command.Dir); err != nil {
			return fmt.Errorf("cannot enter the job's directory: %w", err)
		}
	}
	// The owner chose these too.
	unix.Umask(unix.Umask(0) | 0o022)
	if err := passOnlyStdio(); err != nil {
		return err
	}
	err = program.Run(command.Args, searchPath(command.Env), func(path string, args []string) error {
		return syscall.Exec(path, args, command.Env)
	})
	// The message goes to the owner's log, where no part of a jobspec belongs.
	failed, _ := errors.AsType[*spawn.ExecError](err)
	return &spawn.ExecError{Path: "cannot run the job's command", Errno: failed.Errno}
}

func readRequest() ([]byte, error) {
	fd, err := strconv.Atoi(os.Getenv(policy.RequestFD))
	if err != nil || fd < 0 {
		return nil, hint.New(policy.RequestFD+" is not set", "imp-shell is started by `imp-client exec`")
	}
	// Only a sealed file is taken: it cannot block, or change once it is verified.
	if seals, err := unix.FcntlInt(uintptr(fd), unix.F_GET_SEALS, 0); err != nil || seals&unix.F_SEAL_WRITE == 0 {
		return nil, errors.New(policy.RequestFD + " does not name a sealed file")
	}
	return io.ReadAll(io.NewSectionReader(os.NewFile(uintptr(fd), "J"), 0, envelope.MaxSize+1))
}

func verify(j []byte) ([]byte, error) {
	settings, err := signing.Settings(config.Locate(os.LookupEnv))
	if err != nil {
		return nil, err
	}
	parsed, err := envelope.Parse(j)
	if err != nil {
		return nil, err
	}
	self := uint32(os.Getuid())
	proof, err := settings.Sign.Verifier(settings.Sign.Realm(), self).Verify(parsed, time.Now())
	if err != nil {
		return nil, err
	}
	if proof.UserID != self {
		return nil, fmt.Errorf("this shell runs as uid %[2]d, and J is uid %[1]d's", proof.UserID, self)
	}
	return signing.Payload(parsed)
}

func searchPath(env []string) string {
	for _, entry := range env {
		if path, ok := strings.CutPrefix(entry, "PATH="); ok {
			return path
		}
	}
	return policy.Path
}
