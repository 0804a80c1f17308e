package auditcmd

import (
	"bufio"
	"bytes"
	"flag"
	"fmt"
	"io"
	"maps"
	"math/bits"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"imp/internal/trail/scan"
	"imp/test/testbed"
)

const (
	benchNodes      = 1000
	benchPace       = 5 * time.Second // between launches
	firstJob        = 685047283712
	firstUser       = 100_000
	launchesPerUser = 500
)

var (
	benchRecords = flag.Int("records", 1_000_000, "how many records the benchmark reads")
	benchDir     = flag.String("dir", "", "where the benchmark puts its 4 KiB for each record, if not in memory")
)

// BenchmarkAudit lists a trail of copies of one real launch, in turns with jq, grep
// and sqlite3: as one file, as a file for each node, and as a store.
// PEER_CLIENT names the imp-client of a release, which then lists the one file too.
func BenchmarkAudit(b *testing.B) {
	launches := *benchRecords / 2
	if *benchDir != "" {
		b.Setenv("GOTMPDIR", *benchDir)
	}
	file, folder := writeLongTrails(b, launches)
	store, job := b.TempDir()+"/cluster.db", jobOf(launches/2)
	jq, grep := []string{"jq", "-c", "[.time,.user,.exit]", file}, []string{"grep", "-cF", job, file}
	middle := time.Unix(0, 0).Add(time.Duration(launches/2) * benchPace).UTC()
	hour := []string{"--since", middle.Format(time.RFC3339), "--until", middle.Add(time.Hour).Format(time.RFC3339)}
	var saving cost
	const sums = `SELECT user, count(*), total(cpu_seconds), max(peak_memory_bytes), total(runtime), sum(outcome = 'ok'),
		sum(outcome = 'failed'), sum(outcome = 'killed'), sum(outcome = 'refused'), sum(outcome = 'unfinished')
		FROM launches GROUP BY user`
	for _, c := range []struct {
		name     string
		flags    []string
		launches int
		peer     []string
	}{
		{"table", nil, launches, jq},
		{"sums", []string{"--sum-by", "user"}, launches / launchesPerUser, []string{"sqlite3", "-readonly", store, sums}},
		{"job", []string{"--job", job}, 1, grep},
		{"user", []string{"--user", fmt.Sprint(firstUser)}, launchesPerUser, grep},
		{"hour", hour, int(time.Hour / benchPace), grep},
	} {
		lister := func(client, input string) []string {
			return append([]string{client, "audit", "--file", input}, c.flags...)
		}
		commands := map[string][]string{
			"peer": c.peer, "file": lister(testbed.Client, file), "folder": lister(testbed.Client, folder), "store": lister(testbed.Client, store),
		}
		if released := os.Getenv("PEER_CLIENT"); released != "" {
			commands["released"] = lister(released, file)
		}
		for _, name := range slices.Sorted(maps.Keys(commands)) {
			b.Run(c.name+"/"+name, func(b *testing.B) {
				if slices.Contains(commands[name], store) && saving.peakKiB == 0 {
					saving.run(b, testbed.Client, "audit", "--file", file, "--save", store)
					b.Logf("saving took %+v", saving)
				}
				var spent cost
				for b.Loop() {
					if lines := spent.run(b, commands[name]...); name != "peer" && lines != 1+c.launches {
						b.Fatalf("%d lines, want a heading and %d", lines, c.launches)
					}
				}
				spent.report(b)
			})
		}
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
	cmd.Stdout, cmd.Env = out, append(os.Environ(), "TMPDIR="+dir)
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

func (c *cost) report(b *testing.B) {
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(c.elapsed.Seconds()/float64(b.N), "s")
	b.ReportMetric(c.processor.Seconds()/float64(b.N), "cpu-s")
	b.ReportMetric(float64(c.peakKiB)/1024, "MiB")
}

func jobOf(launch int) string { return strconv.Itoa(firstJob + launch<<24) }

// writeLongTrails gives each launch its own id, job, J and time, and the nodes and the users a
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
				{model.ID, fmt.Sprintf("%08x", bits.Reverse32(uint32(launch))) + model.ID[8:]}, // scattered, as real ones are
				{fmt.Sprint(`"user":`, alice.ID), fmt.Sprint(`"user":`, firstUser+launch%(launches/launchesPerUser))},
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
