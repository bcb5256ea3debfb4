// Package driver is the loop that the Go drivers share. tests/drivers.py describes what a driver does.
package driver

import (
	"bufio"
	"fmt"
	"log"
	"os"
)

// Serve runs one round for each line of standard input, and prints its outcome.
func Serve(round func(key, board string, number int) (string, error)) {
	lines := bufio.NewScanner(os.Stdin)
	for lines.Scan() {
		var key, board string
		var number int
		if _, err := fmt.Sscan(lines.Text(), &key, &board, &number); err != nil {
			log.Fatal(err)
		}
		if value, err := round(key, board, number); err != nil {
			fmt.Printf("error %q\n", err)
		} else {
			fmt.Println("ok", value)
		}
	}
	if err := lines.Err(); err != nil {
		log.Fatal(err)
	}
}
