// Command bench measures launches by the installed setuid imp, and by the IMP
// at $PEER_IMP if that is set, with the same munged, config and J. The peer must
// have been built to read /etc/flux.
package main

import (
	"flag"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"imp/test/testbed"
)

var (
	runs = flag.Int("runs", 300, "launches by each IMP for each figure")
	idle = flag.Duration("idle", 10*time.Second, "how long to count wake-ups")
	also = flag.String("also", "", "other builds of imp to measure with the shipped config, as paths separated by commas")
	only = flag.String("only", "", "the sections to run, separated by commas; by default all")
)

// A contender is an installed IMP, with or without an audit file.
type contender struct {
	name, path string
	audit      bool
	private    bool // with the audit file too
}

var (
	ours    = contender{name: "imp", path: testbed.FluxImp}
	audited = contender{name: "imp+audit", path: testbed.FluxImp, audit: true}
	peer    = contender{name: "peer", path: testbed.Prefix + "/peer/flux-imp"}
	field   = []contender{ours, audited} // and the peer, last
)

func main() {
	flag.Parse()
	testbed.Enter()
	write("/etc/flux/security/conf.d/sign.toml", "[sign]\nmax-ttl = 1209600\ndefault-type = \"munge\"\nallowed-types = [\"munge\"]\n", 0o644)
	write("/etc/flux/imp/conf.d/imp.toml", "[exec]\nallowed-users = [\"flux\"]\nallowed-shells = [\"/bin/true\", \"/bin/sh\"]\n", 0o644)
	check(os.Rename(testbed.ConfigFile, shippedConfig))
	for path := range strings.FieldsFuncSeq(*also, func(c rune) bool { return c == ',' }) {
		enter(contender{name: filepath.Base(path), path: fmt.Sprint(testbed.Prefix, "/", len(field), "/flux-imp"), audit: true}, path)
	}
	if path := os.Getenv("PEER_IMP"); path != "" {
		enter(peer, path)
	}
	defer moveToDisk()()
	for _, section := range []struct {
		name string
		run  func()
	}{
		{"latency", latency}, {"counts", counts}, {"floor", floor}, {"throughput", throughput},
		{"held", held}, {"scale", scale}, {"ending", ending}, {"private", private},
	} {
		if *only == "" || slices.Contains(strings.Split(*only, ","), section.name) {
			section.run()
			fmt.Println()
		}
	}
}

// enter installs the program at path as c.
func enter(c contender, path string) {
	binary, err := os.ReadFile(path)
	check(err)
	write(c.path, string(binary), 0o755|os.ModeSetuid)
	field = append(field, c)
}

const shippedConfig = "/etc/flux/imp.toml.shipped"

// choose puts the shipped imp.toml, which turns the audit file on, in or out of force.
func (c contender) choose() {
	if os.Remove(testbed.ConfigFile); c.audit {
		check(os.Link(shippedConfig, testbed.ConfigFile))
	} else if c.private {
		check(os.Link(privateConfig, testbed.ConfigFile))
	}
	testbed.BackdateConfig()
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func write(path, content string, mode os.FileMode) {
	check(os.MkdirAll(path[:strings.LastIndexByte(path, '/')], 0o755))
	check(os.WriteFile(path, []byte(content), mode))
	check(os.Chmod(path, mode))
}

// signedInput returns a file with the IMP's input, for a jobspec of that size.
func signedInput(size int) string {
	sign := testbed.Guest.Command(testbed.Client, "sign")
	sign.Stdin = strings.NewReader(strings.Repeat("x", size))
	j, err := sign.Output()
	check(err)
	path := fmt.Sprintf("/run/tmp/input-%d", size)
	write(path, testbed.Input(strings.TrimSpace(string(j))), 0o644)
	return path
}

// row prints a figure for each contender, and ours as ratios to the peer's.
func row(label, unit string, figures []float64) {
	fmt.Printf("%-26s", label)
	for i, figure := range figures {
		ratio := ""
		if last := len(figures) - 1; field[last] == peer && i < last {
			ratio = fmt.Sprintf("%.2fx", figure/figures[last])
		}
		fmt.Printf("%10.2f %-3s %-6s", figure, unit, ratio)
	}
	fmt.Println()
}

func heading(title string) {
	fmt.Printf("%-26s", title)
	for _, c := range field {
		fmt.Printf("%14s%7s", c.name, "")
	}
	fmt.Println()
}

// quantiles returns that quantile of each series.
func quantiles(series [][]float64, q float64) (figures []float64) {
	for _, s := range series {
		figures = append(figures, slices.Sorted(slices.Values(s))[int(q*float64(len(s)-1)+0.5)])
	}
	return figures
}

// moveToDisk puts the IMPs on a disk, as at a site. On the testbed's tmpfs,
// their text would count as dirty memory.
func moveToDisk() (remove func()) {
	dir, err := os.MkdirTemp("/var/tmp", "imp-bench") // only root can enter it
	check(err)
	for i, c := range field[1:] { // the first two are one program
		path := c.path
		if binary, err := os.ReadFile(path); err == nil {
			copied := fmt.Sprint(dir, "/", i)
			write(copied, string(binary), 0o755|os.ModeSetuid)
			check(syscall.Mount(copied, path, "", syscall.MS_BIND, ""))
			check(syscall.Mount("", path, "", syscall.MS_BIND|syscall.MS_REMOUNT, "")) // without nosuid
		}
	}
	syscall.Sync()
	return func() { os.RemoveAll(dir) }
}
