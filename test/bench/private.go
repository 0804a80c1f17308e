package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"imp/test/testbed"
)

const privateConfig = "/etc/flux/imp.toml.private"

// private measures what a job's own folders cost, in each kind of storage, and what their removal costs.
func private() {
	// Mounted on itself, this stands for a disk, so that the IMP puts nothing at the top of the host's.
	disk, err := os.MkdirTemp("/var/tmp", "imp-bench")
	check(err)
	defer os.RemoveAll(disk)
	check(syscall.Mount(disk, disk, "", syscall.MS_BIND, ""))
	defer syscall.Unmount(disk, syscall.MNT_DETACH)
	for _, dir := range []string{disk + "/tmp", disk + "/own", disk + "/backing", "/run/tmp/memory"} {
		check(os.Mkdir(dir, 0o700))
	}
	check(syscall.Chmod(disk+"/tmp", 0o1777))
	check(syscall.Chmod(disk+"/own", 0o1777))
	check(syscall.Mount(disk+"/own", disk+"/own", "", syscall.MS_BIND, ""))
	check(syscall.Mount("tmpfs", "/run/tmp/memory", "tmpfs", syscall.MS_NOSUID|syscall.MS_NODEV, "nr_inodes=0"))
	defer syscall.Unmount("/run/tmp/memory", syscall.MNT_DETACH)

	backed := fmt.Sprintf("dirs = ['/run/tmp/memory']\nbacking = { '/run/tmp/memory' = '%s/backing' }", disk)
	privateLaunches([][2]string{
		{"nothing private", ""},
		{"memory", "dirs = ['/dev/shm']"},
		{"disk", fmt.Sprintf("dirs = ['%s/tmp']", disk)},
		{"disk, stored inside", fmt.Sprintf("dirs = ['%s/own']", disk)},
		{"backing", backed},
		{"ipc", "ipc = true"},
		{"memory and memory", "dirs = ['/run/tmp/memory', '/dev/shm']"},
		{"disk and memory", fmt.Sprintf("dirs = ['%s/tmp', '/dev/shm']", disk)},
		{"backing, memory and ipc", strings.Replace(backed, "']", "', '/dev/shm']", 1) + "\nipc = true"},
	})
	privateRemovals()
}

// choosePrivate puts the shipped config in force, with these keys in [exec.private].
func choosePrivate(keys string) contender {
	shipped, err := os.ReadFile(shippedConfig)
	check(err)
	write(privateConfig, fmt.Sprintf("%s\n[exec.private]\n%s\n", shipped, keys), 0o644)
	with := contender{name: "imp+private", path: testbed.FluxImp, private: true}
	with.choose()
	return with
}

// privateLaunches times each case, a name and its keys, and compares it with the first. The order is
// shuffled, because the kernel finishes some of a launch's work during the next.
func privateLaunches(cases [][2]string) {
	input := signedInput(16 << 10)
	elapsed, processor := make([][]float64, len(cases)), make([][]float64, len(cases))
	random := rand.New(rand.NewPCG(1, 1))
	for range *runs {
		for _, i := range random.Perm(len(cases)) {
			c := measure(input, true, choosePrivate(cases[i][1]).path, "exec", "/bin/true", "x")
			elapsed[i], processor[i] = append(elapsed[i], c.elapsed), append(processor[i], c.processor)
		}
	}
	fmt.Println("a 16 KiB launch by helper, with private folders: medians of elapsed and of processor time")
	took, used := quantiles(elapsed, 0.5), quantiles(processor, 0.5)
	for i, c := range cases {
		fmt.Printf("%-26s%10.2f ms %+6.1f %%%10.2f ms %+6.1f %%\n", c[0], took[i], 100*(took[i]/took[0]-1), used[i], 100*(used[i]/used[0]-1))
	}
}

// privateRemovals has its backing in memory, to leave out the speed of the disk.
func privateRemovals() {
	with, input := choosePrivate("dirs = ['/dev/shm']\nbacking = { '/dev/shm' = '/run/tmp/memory' }"), signedInput(16<<10)
	for _, files := range []int{10_000, 100_000, 1_000_000} {
		job := with.start(input, waiter, nil)
		folders, _ := filepath.Glob("/run/tmp/memory/imp-job-*/files")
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
