//go:build unix

package main

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"example.com/flutecast/internal/testenv"
)

// site is the configuration of a script that brings none. A user's token is its name.
const site = `mcdata:
  users:
    - {id: "sip:ann@x", token: ann}
    - {id: "sip:bob@x", token: bob}
    - {id: "sip:cat@x", token: cat}
    - {id: "sip:dan@x", token: dan, emergency-alert: true}
  groups: [{id: fire, members: ["sip:ann@x", "sip:bob@x", "sip:cat@x", "sip:dan@x"]}]
  aliases: [{id: driver, users: ["sip:bob@x", "sip:cat@x"]}]
`

// TestMCDataTranscripts runs each procedure on the built binary. The scripts have
// $HOME_AT and $AWAY_AT for two servers, $GROUP for off-network, and these commands:
//
//	start NAME ARGS...   run flutecast in the background, with its output in NAME.log
//	signal NAME SIGNAL   send HUP, STOP or KILL, and after KILL wait for the end
//	await FILE PATTERN   wait until the file matches
//	grown GLOB BYTES     wait until such a file has that size
//	random FILE BYTES    make a file
//	expand FILE          replace the variables in a file
//	capture NAME PATTERN set a variable to the pattern's group in the last output
func TestMCDataTranscripts(t *testing.T) {
	t.Parallel()
	binary := testenv.Binary(t)
	testscript.Run(t, testscript.Params{
		Dir: "testdata/mcdata", RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Setenv("PATH", filepath.Dir(binary)+string(os.PathListSeparator)+env.Getenv("PATH"))
			for _, name := range []string{"HOME_AT", "AWAY_AT"} {
				probe, err := net.Listen("tcp", "127.0.0.1:0")
				if err != nil {
					return err
				}
				defer probe.Close()
				env.Setenv(name, probe.Addr().String())
			}
			env.Setenv("FLUTECAST_SERVER", "http://"+env.Getenv("HOME_AT"))
			env.Setenv("GROUP", testenv.Group(t).String())
			env.Setenv("LOOPBACK", "127.0.0.1")
			env.Values["processes"] = map[string]*exec.Cmd{}
			return os.WriteFile(filepath.Join(env.WorkDir, "site.yaml"), []byte(site), 0o600)
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"start":  func(ts *testscript.TestScript, _ bool, args []string) { scriptStart(ts, binary, args[0], args[1:]) },
			"signal": scriptSignal, "await": scriptAwait, "grown": scriptGrown, "random": scriptRandom, "expand": scriptExpand, "capture": scriptCapture,
		},
	})
}

func scriptStart(ts *testscript.TestScript, binary, name string, args []string) {
	log, err := os.Create(ts.MkAbs(name + ".log"))
	ts.Check(err)
	defer log.Close()
	cmd := exec.Command(binary, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = ts.MkAbs("."), log, log
	cmd.Env = []string{"PATH=" + ts.Getenv("PATH"), "FLUTECAST_SERVER=" + ts.Getenv("FLUTECAST_SERVER")}
	ts.Check(cmd.Start())
	ts.Value("processes").(map[string]*exec.Cmd)[name] = cmd
	ts.Defer(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
}

func scriptSignal(ts *testscript.TestScript, _ bool, args []string) {
	cmd := ts.Value("processes").(map[string]*exec.Cmd)[args[0]]
	ts.Check(cmd.Process.Signal(map[string]syscall.Signal{"HUP": syscall.SIGHUP, "STOP": syscall.SIGSTOP, "KILL": syscall.SIGKILL}[args[1]]))
	if args[1] == "KILL" {
		_ = cmd.Wait()
	}
}

// eventually polls, since the events are those of other processes. The limit only bounds a failing test.
func eventually(ts *testscript.TestScript, holds func() (bool, string)) {
	for limit := time.Now().Add(time.Minute); ; time.Sleep(10 * time.Millisecond) {
		if ok, found := holds(); ok {
			return
		} else if time.Now().After(limit) {
			ts.Fatalf("gave up waiting; found:\n%s", found)
		}
	}
}

func scriptAwait(ts *testscript.TestScript, _ bool, args []string) {
	pattern := regexp.MustCompile("(?m)" + args[1])
	eventually(ts, func() (bool, string) {
		text, _ := os.ReadFile(ts.MkAbs(args[0]))
		return pattern.Match(text), string(text)
	})
}

func scriptGrown(ts *testscript.TestScript, _ bool, args []string) {
	size, err := strconv.ParseInt(args[1], 10, 64)
	ts.Check(err)
	eventually(ts, func() (bool, string) {
		paths, _ := filepath.Glob(ts.MkAbs(args[0]))
		for _, path := range paths {
			if info, err := os.Stat(path); err == nil && info.Size() >= size {
				return true, ""
			}
		}
		return false, strings.Join(paths, "\n")
	})
}

func scriptRandom(ts *testscript.TestScript, _ bool, args []string) {
	size, err := strconv.Atoi(args[1])
	ts.Check(err)
	var seed [32]byte
	copy(seed[:], fmt.Sprint(args))
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(seed).Read(data)
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), data, 0o600))
}

func scriptExpand(ts *testscript.TestScript, _ bool, args []string) {
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(os.Expand(ts.ReadFile(args[0]), ts.Getenv)), 0o600))
}

func scriptCapture(ts *testscript.TestScript, _ bool, args []string) {
	match := regexp.MustCompile(args[1]).FindStringSubmatch(ts.ReadFile("stdout"))
	if len(match) != 2 {
		ts.Fatalf("no %q in the output", args[1])
	}
	ts.Setenv(args[0], match[1])
}
