// Package peers finds the other implementations that interop/install sets up
// for tests and benchmarks.
package peers

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// Driver returns the path of a program of the crate in interop/rust.
func Driver(name string) (string, error) { return find("target", "release", name) }

// Python returns the interpreter that has the packages in
// interop/python/requirements.txt.
func Python() (string, error) { return find("venv", "bin", "python") }

// Free5GC returns the path of the program in interop/free5gc.
func Free5GC() (string, error) { return find("free5gc") }

func find(parts ...string) (string, error) {
	dir, err := folder()
	if err != nil {
		return "", err
	}
	path, err := exec.LookPath(filepath.Join(dir, filepath.Join(parts...)))
	if err != nil {
		return "", fmt.Errorf("run interop/install first: %w", err)
	}
	return path, nil
}

// folder follows the same rule as interop/install, on every system.
func folder() (string, error) {
	if dir := os.Getenv("FLUTECAST_PEERS"); dir != "" {
		return dir, nil
	}
	if cache := os.Getenv("XDG_CACHE_HOME"); cache != "" {
		return filepath.Join(cache, "flutecast", "peers"), nil
	}
	home, err := os.UserHomeDir()
	return filepath.Join(home, ".cache", "flutecast", "peers"), err
}
