package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"imp/test/testbed"
)

const privateConfig = "/etc/flux/imp.toml.private"

// private measures what a job's own folders cost: one on the disk, and /dev/shm.
func private() {
	disk, err := os.MkdirTemp("/var/tmp", "imp-bench")
	check(err)
	defer os.RemoveAll(disk)
	check(os.Chmod(disk, 0o777|os.ModeSticky))
	shipped, err := os.ReadFile(shippedConfig)
	check(err)
	write(privateConfig, fmt.Sprintf("%s\n[exec.private]\ndirs = [%q, \"/dev/shm\"]\n", shipped, disk), 0o644)
	with := contender{name: "imp+private", path: testbed.FluxImp, private: true}

	all := field
	defer func() { field = all }()
	field = []contender{audited, with}
	input := signedInput(16 << 10)
	times := quantiles(interleave(*runs, func(c contender) float64 { return c.launch(input, true) }), 0.5)
	fmt.Printf("a 16 KiB launch by helper: %.2f ms, and with two private folders %.2f ms: %+.1f %%\n", times[0], times[1], 100*(times[1]/times[0]-1))

	with.choose()
	check(syscall.Mount("tmpfs", "/dev/shm", "tmpfs", 0, "nr_inodes=0"))
	defer syscall.Unmount("/dev/shm", syscall.MNT_DETACH)
	for _, files := range []int{10_000, 100_000, 1_000_000} {
		job := with.start(input, waiter, nil)
		folders, _ := filepath.Glob("/dev/shm/imp-job-*/files")
		fill(folders[0], files)
		began, peak := time.Now(), 0.0
		job.stdin.Close()
		for kib := peakOf(job.pids[1]); kib > 0; kib = peakOf(job.pids[1]) {
			peak = kib
			time.Sleep(10 * time.Millisecond)
		}
		check(job.cmd.Wait())
		took := time.Since(began)
		fmt.Printf("%8d files removed in %6.2f s, %.1f µs each; the monitor's peak is %.1f MiB\n", files, took.Seconds(), took.Seconds()*1e6/float64(files), peak/1024)
	}
}

// peakOf returns a process's peak resident size in KiB, or 0 once it has ended.
func peakOf(pid int) (kib float64) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	fmt.Sscan(peak, &kib)
	return kib
}

// fill puts half of the files in dir, and the rest in folders of a hundred.
func fill(dir string, files int) {
	for i := range files {
		path := dir + "/" + strconv.Itoa(i)
		if i >= files/2 {
			folder := dir + "/d" + strconv.Itoa(i/100)
			os.Mkdir(folder, 0o755)
			path = folder + "/" + strconv.Itoa(i)
		}
		check(syscall.Mknod(path, syscall.S_IFREG|0o644, 0))
	}
}
