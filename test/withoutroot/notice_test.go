// Package withoutroot ends a `go test ./...` that could not use the testbed with a line that says so.
// Its name makes it the last package of that run.
package withoutroot

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"imp/test/testbed"
)

func TestMain(m *testing.M) {
	err := testbed.Available()
	if err == nil {
		os.Exit(m.Run())
	}
	// Go keeps no result of a run that ends here, so the line is there every time.
	awaitOtherPackages()
	tellGo(fmt.Sprintf("SKIPPED: the %d tests of the installed programs did not run: %v", countTests(), err))
}

var testFunction = regexp.MustCompile(`(?m)^func Test\w+\(t \*testing\.T\)`)

// countTests counts those in the packages that run in the testbed.
func countTests() (count int) {
	packages, _ := filepath.Glob("../*")
	for _, dir := range packages {
		var source strings.Builder
		files, _ := filepath.Glob(dir + "/*_test.go")
		for _, file := range files {
			text, _ := os.ReadFile(file)
			source.Write(text)
		}
		if strings.Contains(source.String(), "testbed."+"Main(") {
			count += len(testFunction.FindAllString(source.String(), -1))
		}
	}
	return count
}

// awaitOtherPackages returns when the go command has had no child but us for a moment, or after some minutes.
func awaitOtherPackages() {
	const interval = 100 * time.Millisecond
	deadline := time.Now().Add(3 * time.Minute)
	for quiet := 0; quiet < 3 && time.Now().Before(deadline); time.Sleep(interval) {
		quiet++
		if countChildren(os.Getppid()) > 1 {
			quiet = 0
		}
	}
}

func countChildren(parent int) (count int) {
	files, _ := filepath.Glob("/proc/[0-9]*/status")
	for _, file := range files {
		status, _ := os.ReadFile(file)
		if strings.Contains(string(status), fmt.Sprintf("\nPPid:\t%d\n", parent)) {
			count++
		}
	}
	return count
}

// tellGo writes to the go command's own stderr, since that hides the output of a package that passes.
// Yama can forbid sharing its descriptor, and the stream may be another user's to open. So it tries both.
func tellGo(line string) {
	pidfd, _ := unix.PidfdOpen(os.Getppid(), 0) // if that fails, so does the next call
	if fd, err := unix.PidfdGetfd(pidfd, unix.Stderr, 0); err == nil {
		fmt.Fprintln(os.NewFile(uintptr(fd), "stderr"), line)
		return
	}
	stderr, err := os.OpenFile(fmt.Sprintf("/proc/%d/fd/2", os.Getppid()), os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		stderr = os.Stderr
	}
	fmt.Fprintf(stderr, "%70s\n%s\n", "", line) // in a file, the command's last line will overwrite the blanks
}

func TestARunWithoutRootSaysSo(t *testing.T) {
	self, err := os.ReadFile("/proc/self/exe")
	testbed.Must(t, err)
	dir := t.TempDir()
	testbed.Must(t, os.Chmod(filepath.Dir(dir), 0o755))
	testbed.Must(t, os.Chmod(dir, 0o755))
	testbed.Must(t, os.WriteFile(dir+"/test", self, 0o755))

	// The shell stands for the go command, which keeps what a test prints to itself.
	cmd := testbed.Guest.Command("sh", "-c", "((exec $0 > /dev/null 2>&1); true) 2>&1 | cat", dir+"/test")
	cmd.Dir = "."
	output, err := cmd.Output()
	testbed.Must(t, err)
	if !regexp.MustCompile(`SKIPPED: the \d+ tests .* needs root.*\n$`).Match(output) {
		t.Errorf("the run ends with %q", output)
	}
	if count := countTests(); count < 100 {
		t.Errorf("only %d tests are counted", count)
	}
}
