package folder

import (
	"os"
	"time"
)

// setLinkTime leaves a link the time at which it was made.
func setLinkTime(*os.Root, string, time.Time) error { return nil }
