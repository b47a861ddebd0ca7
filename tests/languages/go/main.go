// Usage: shop FOLDER PROFILES, which serves requests and writes that many CPU profiles; or shop, which listens.
package main

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	_ "net/http/pprof"
	"os"
	"runtime"
	"runtime/pprof"
	"strconv"
	"time"

	"example.com/shop/catalog"
	"example.com/shop/pricing"
)

var products = catalog.New(300)

func search(w http.ResponseWriter, r *http.Request) {
	json.NewEncoder(w).Encode(products.Search(r.URL.Query().Get("q")))
}

func checkout(w http.ResponseWriter, r *http.Request) {
	cart := pricing.Cart{Items: products.Items[:40]}
	fmt.Fprintf(w, "total: %d\n%s", cart.Total(), cart.Receipt())
}

func serve(requests int) {
	for n := 0; n < requests; n++ {
		for _, path := range []string{"/search?q=lamp", "/checkout"} {
			http.DefaultServeMux.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest("GET", path, nil))
		}
	}
}

func main() {
	http.HandleFunc("/search", search)
	http.HandleFunc("/checkout", checkout)
	if len(os.Args) == 1 {
		listener, _ := net.Listen("tcp", "127.0.0.1:0")
		fmt.Println(listener.Addr())
		go http.Serve(listener, nil)
		for {
			serve(200)
			time.Sleep(20 * time.Millisecond)
		}
	}
	profiles, _ := strconv.Atoi(os.Args[2])
	for n := 0; n < profiles; n++ {
		file, _ := os.Create(fmt.Sprintf("%s/%02d", os.Args[1], n))
		runtime.SetCPUProfileRate(250)
		pprof.StartCPUProfile(file)
		serve(3000)
		pprof.StopCPUProfile()
		file.Close()
	}
}
