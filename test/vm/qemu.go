package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

// silence is how long the machine may print nothing before it counts as hung.
const silence = 15 * time.Minute

var errPoweredOff = errors.New("the machine went down")

// A machine is one boot of the disk in a run's folder. A root shell inside
// (guest/agent.service) is connected to QEMU's stdin and stdout.
type machine struct {
	qemu     *exec.Cmd
	commands io.Writer
	pipe     *os.File
	output   *bufio.Reader
}

// boot returns once the shell is ready.
func boot(p platform, image, folder string) (*machine, error) {
	qemu := exec.Command(p.qemu[0], append(p.qemu[1:],
		"-accel", "tcg,thread=multi", "-smp", "2", "-m", "2048", "-nodefaults", "-display", "none", "-nic", "none", "-no-reboot",
		"-kernel", image+"/kernel", "-initrd", image+"/initrd",
		"-append", "console="+p.console+" panic=-1 loglevel=4 mitigations=off no_timer_check imp.vmtest systemd.journald.forward_to_console=1 "+
			"systemd.journald.max_level_console=warning "+p.bootOptions,
		"-drive", "file=root.ext4,format=raw,if=virtio,cache=unsafe", // only the guest loses power
		"-drive", "file=payload.tar,format=raw,if=virtio,readonly=on",
		"-device", "virtio-rng-pci",
		"-chardev", "file,id=console,path=console.log,append=on", "-serial", "chardev:console",
		"-chardev", "stdio,id=agent,signal=off", "-device", "virtio-serial-pci", "-device", "virtserialport,chardev=agent,nr=1")...)
	commands, err := qemu.StdinPipe()
	if err != nil {
		return nil, err
	}
	pipe, stdout, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	qemu.Dir, qemu.Stdout, qemu.Stderr = folder, stdout, os.Stderr
	qemu.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	err = qemu.Start()
	stdout.Close()
	if err != nil {
		return nil, err
	}
	m := &machine{qemu, commands, pipe, bufio.NewReader(pipe)}
	if err := m.await(); err != nil {
		m.stop()
		return nil, fmt.Errorf("booting: %w", err)
	}
	return m, nil
}

// run runs a shell script inside, and copies its output to ours.
func (m *machine) run(script string) error {
	if _, err := fmt.Fprintf(m.commands, "(set -e; eval %s) </dev/null; echo \"@@ $?\"\n", quote(script)); err != nil {
		return errPoweredOff
	}
	return m.await()
}

// await copies output up to the next "@@ STATUS".
func (m *machine) await() error {
	for {
		m.pipe.SetReadDeadline(time.Now().Add(silence))
		line, err := m.output.ReadString('\n')
		text, status, last := strings.Cut(strings.TrimPrefix(line, "\x16"), "@@ ") // which marks the lines of package testing
		if !strings.HasPrefix(text, "=== ") {                                      // the verdict on a test is progress enough
			fmt.Print(text)
		}
		switch {
		case err == io.EOF:
			return errPoweredOff
		case err != nil:
			return fmt.Errorf("the machine said nothing for %v", silence)
		case last && status == "0\n":
			return nil
		case last:
			return exitStatus(strings.TrimSpace(status))
		}
	}
}

// An exitStatus is the failure of a script, after which the machine is still of use.
type exitStatus string

func (s exitStatus) Error() string { return "exit status " + string(s) }

func (m *machine) stop() {
	m.qemu.Process.Kill()
	m.qemu.Wait()
	m.pipe.Close()
}

func quote(word string) string { return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'" }
