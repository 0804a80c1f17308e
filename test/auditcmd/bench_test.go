package auditcmd

import (
	"bufio"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"imp/internal/trail/scan"
	"imp/test/testbed"
)

// BenchmarkAudit lists trails made of copies of one real launch. It follows, so
// that the process is still there to be measured after its last row.
func BenchmarkAudit(b *testing.B) {
	for _, size := range []struct {
		name    string
		records int
		ending  bool
	}{
		{"10k", 10_000, true},
		{"100k", 100_000, true},
		{"1M", 1_000_000, true},
		{"1M-unfinished", 1_000_000, false},
	} {
		b.Run(size.name, func(b *testing.B) {
			path, launches := writeLongTrail(b, size.records, size.ending)
			for b.Loop() {
				pid, lines := follow(b, "--file", path)
				replays := 0
				for range 1 + launches {
					if !lines.Scan() {
						b.Fatal("the listing stopped early: ", lines.Err())
					}
					replays += strings.Count(lines.Text(), "replay:2")
				}
				if replays != 2 {
					b.Fatalf("%d launches are flagged, want the first and the last", replays)
				}
				b.ReportMetric(peakMemory(b, pid)/(1<<20), "peak-RSS-MiB")
				b.ReportMetric(workingSpace(b, pid)/(1<<20), "temp-MiB")
			}
			info, err := os.Stat(path)
			testbed.Must(b, err)
			b.ReportMetric(float64(info.Size())/(1<<20), "trail-MiB")
		})
	}
}

// writeLongTrail puts every start before any end, and gives each launch its own
// J, but for the last, which repeats that of the first.
func writeLongTrail(b *testing.B, records int, ending bool) (path string, launches int) {
	configure(b, "")
	testbed.Run(b, job("job", ""), testbed.Input(alice.Sign(b, "x"))).OK(b)
	templates := strings.SplitAfterN(readTrail(b), "\n", 2)
	first, err := scan.Parse([]byte(templates[0]))
	testbed.Must(b, err)
	if !ending {
		templates = templates[:1]
	}
	launches = records / len(templates)
	file, err := os.Create(filepath.Join(b.TempDir(), "audit.jsonl"))
	testbed.Must(b, err)
	defer file.Close()
	out := bufio.NewWriter(file)
	for _, template := range templates {
		for i := range launches {
			line := strings.Replace(template, first.ID, fmt.Sprintf("%032x", i), 1)
			out.WriteString(strings.Replace(line, first.Credential[:14], fmt.Sprintf("MUNGE:%08x", i%(launches-1)), 1))
		}
	}
	testbed.Must(b, out.Flush())
	return file.Name(), launches
}

func peakMemory(b *testing.B, pid int) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	testbed.Must(b, err)
	_, field, _ := strings.Cut(string(status), "VmHWM:")
	var kib float64
	_, err = fmt.Sscan(field, &kib)
	testbed.Must(b, err)
	return kib * 1024
}

func workingSpace(b *testing.B, pid int) (size float64) {
	descriptors, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
	testbed.Must(b, err)
	for _, fd := range descriptors {
		if name, _ := os.Readlink(fd); strings.HasSuffix(name, " (deleted)") {
			info, err := os.Stat(fd)
			testbed.Must(b, err)
			size += float64(info.Size())
		}
	}
	return size
}
