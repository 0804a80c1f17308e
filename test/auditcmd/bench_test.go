package auditcmd

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"imp/internal/trail/scan"
	"imp/test/testbed"
)

const (
	benchNodes = 1000
	benchPace  = 5 * time.Second // between launches
	firstJob   = 685047283712
)

// BenchmarkAudit lists a trail of copies of one real launch, as one file and as
// one for each node, in turns with jq and grep on the one file.
func BenchmarkAudit(b *testing.B) {
	for _, records := range []int{100_000, 1_000_000} {
		b.Run(fmt.Sprint(records), func(b *testing.B) {
			launches := records / 2
			file, folder := writeLongTrails(b, launches)
			job := jobOf(launches / 2)
			jq, grep := []string{"jq", "-c", "[.time,.user,.exit]", file}, []string{"grep", "-cF", job, file}
			hour := time.Unix(0, 0).Add(time.Duration(launches)*benchPace - time.Hour).UTC().Format(time.RFC3339)
			for _, c := range []struct {
				name     string
				flags    []string
				launches int
				peer     []string
			}{
				{"table", nil, launches, jq},
				{"job", []string{"--job", job}, 1, grep},
				{"last-hour", []string{"--since", hour}, int(time.Hour / benchPace), grep},
			} {
				b.Run(c.name, func(b *testing.B) {
					var peer, one, many cost
					audit := append([]string{testbed.Client, "audit"}, c.flags...)
					for b.Loop() {
						peer.run(b, c.peer...)
						if rows := [2]int{one.run(b, append(audit, "--file", file)...), many.run(b, append(audit, "--file", folder)...)}; rows != [2]int{1 + c.launches, 1 + c.launches} {
							b.Fatalf("%d lines, want a heading and %d", rows, c.launches)
						}
					}
					b.ReportMetric(0, "ns/op")
					peer.report(b, c.peer[0])
					one.report(b, "file")
					many.report(b, "folder")
					b.ReportMetric(one.processor.Seconds()/peer.processor.Seconds(), "file/"+c.peer[0])
					b.ReportMetric(many.processor.Seconds()/one.processor.Seconds(), "folder/file")
				})
			}
		})
	}
}

// A cost adds up the runs of one command.
type cost struct {
	elapsed, processor time.Duration
	peakKiB            int
}

// run returns how many lines the command printed. GNU time stands between,
// because the peak memory of our own child would start from ours.
func (c *cost) run(b *testing.B, args ...string) (lines int) {
	dir := b.TempDir()
	out, err := os.Create(dir + "/out")
	testbed.Must(b, err)
	defer os.Remove(out.Name())
	defer out.Close()
	cmd := exec.Command("time", append([]string{"-f", "%M", "-o", dir + "/peak"}, args...)...)
	cmd.Stdout, cmd.Stderr = out, os.Stderr
	began := time.Now()
	testbed.Must(b, cmd.Run())
	c.elapsed += time.Since(began)
	c.processor += cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
	peak, err := strconv.Atoi(strings.TrimSpace(readFile(b, dir+"/peak")))
	testbed.Must(b, err)
	c.peakKiB = max(c.peakKiB, peak)
	for text := bufio.NewScanner(io.NewSectionReader(out, 0, 1<<62)); text.Scan(); {
		lines++
	}
	return lines
}

func (c *cost) report(b *testing.B, name string) {
	b.ReportMetric(c.elapsed.Seconds()/float64(b.N), name+"-s")
	b.ReportMetric(c.processor.Seconds()/float64(b.N), name+"-cpu-s")
	b.ReportMetric(float64(c.peakKiB)/1024, name+"-MiB")
}

func jobOf(launch int) string { return strconv.Itoa(firstJob + launch<<24) }

// writeLongTrails gives each launch its own id, job, J and time, and the nodes a
// launch each in turn. Each ends after the next 1,000 have begun.
func writeLongTrails(b *testing.B, launches int) (file, folder string) {
	configure(b, "")
	testbed.Run(b, job(jobOf(0), ""), testbed.Input(alice.Sign(b, "x"))).OK(b)
	var models []*scan.Entry
	for line := range bytes.Lines([]byte(readTrail(b))) {
		model, err := scan.Parse(line)
		testbed.Must(b, err)
		models = append(models, model)
	}
	file, folder = filepath.Join(b.TempDir(), "audit.jsonl"), b.TempDir()
	create := func(path string) *bufio.Writer {
		f, err := os.Create(path)
		testbed.Must(b, err)
		b.Cleanup(func() { f.Close() })
		return bufio.NewWriterSize(f, 32<<10)
	}
	writers := make([]*bufio.Writer, benchNodes, benchNodes+1)
	for node := range writers {
		writers[node] = create(fmt.Sprintf("%s/n%d.jsonl", folder, node))
	}
	writers = append(writers, create(file))
	for step := range launches + benchNodes {
		for kind, launch := range []int{step, step - benchNodes} {
			if launch < 0 || launch >= launches {
				continue
			}
			model, line := models[kind], string(models[kind].Raw)
			for _, edit := range [][2]string{
				{model.ID, fmt.Sprintf("%08x", launch) + model.ID[8:]},
				{model.Credential[:14], fmt.Sprintf("MUNGE:%08x", launch)},
				{jobOf(0), jobOf(launch)},
				{`"host":"` + model.Host, fmt.Sprint(`"host":"n`, launch%benchNodes)},
				{model.Time.Format(time.RFC3339Nano), time.Unix(0, 123456789).Add(time.Duration(step) * benchPace).UTC().Format(time.RFC3339Nano)},
			} {
				line = strings.ReplaceAll(line, edit[0], edit[1])
			}
			writers[launch%benchNodes].WriteString(line)
			writers[benchNodes].WriteString(line)
		}
	}
	for _, w := range writers {
		testbed.Must(b, w.Flush())
	}
	return file, folder
}
